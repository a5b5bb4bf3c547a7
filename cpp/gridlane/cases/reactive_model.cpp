#include "gridlane/cases/reactive_model.hpp"

#include <algorithm>
#include <cmath>

namespace gridlane {
namespace {

constexpr double kLeastReactanceShare = 0.05;  // of the impedance: a resistor's angle does not set its power

}  // namespace

ReactiveModel reactive_model(const Equations& solved) {
  const Model& model = *solved.model;
  const std::vector<Complex>& voltage = solved.state.voltage;
  std::vector<double> leaks(model.size(), 0);
  for (int bus = 0; bus < model.size(); ++bus) {
    const Complex sent = solved.supplied[bus] - solved.load_change(bus);
    leaks[bus] = model.live(bus) ? 2 * sent.imag() + solved.load_slope(bus).imag() : 1;
  }
  ReactiveModel result{{}, std::vector<float>(model.branch_on.size(), 0), {leaks.begin(), leaks.end()}};
  std::vector<float>& weights = result.matrix.weights;
  weights.resize(model.off_diagonal.size(), 0);
  for (std::size_t k = 0; k < model.branch_on.size(); ++k) {
    const Branch branch = solved.branch(static_cast<int>(k));
    if (branch.from_entry < 0 || !model.live(branch.from) || !model.live(branch.to)) continue;
    const Complex from = voltage[branch.from];
    const Complex to = voltage[branch.to];
    const Complex a_from = from * std::conj(branch.ft * to);
    const Complex a_to = to * std::conj(branch.tf * from);
    const BranchFlow flow = branch_flow(branch, from, to);

    // P_from - P_to falls by `stiffness` per radian. These angles, per relative magnitude, keep it the same.
    const double reactive = (a_from + a_to).imag();
    const double least = 2 * kLeastReactanceShare * std::sqrt(squared(a_from));
    const double stiffness = std::copysign(std::max(std::abs(reactive), least), reactive);
    const double by_from = (2.0 * flow.from - a_from - a_to).real() / stiffness;
    const double by_to = (a_from + a_to - 2.0 * flow.to).real() / stiffness;

    const auto weight = static_cast<float>((a_to.real() * by_from - a_from.real() * by_to - reactive) / 2);
    result.branch_weights[k] = weight;
    if (!model.branch_on[k]) continue;
    leaks[branch.from] += a_from.real() * (by_from + by_to);
    leaks[branch.to] -= a_to.real() * (by_from + by_to);
    weights[branch.from_entry] += weight;
    weights[branch.to_entry] += weight;
  }
  result.matrix.leaks.assign(leaks.begin(), leaks.end());
  return result;
}

}  // namespace gridlane
