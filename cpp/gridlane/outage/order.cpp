#include "gridlane/outage/order.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>

#include "gridlane/parallel/threads.hpp"

namespace gridlane {
namespace {

constexpr double kTypicalReactance = 0.02;  // that lost generation or load must flow through

Pair times(const BlockOf<float>& m, Pair x) { return Pair{m.a, m.c} * x[0] + Pair{m.b, m.d} * x[1]; }

class AngleEstimator {
 public:
  explicit AngleEstimator(const Anchor& base) : base_(base), x_(base.equations().model->size()) {}

  // Per unit of the branch's flow: the angle of a transfer across it, over the share that goes around it.
  double opening(const Branch& branch) {
    const FactorsOf<float>& factors = base_.factors();
    const Pattern& pattern = *factors.pattern;
    const SparseRows& upper = pattern.upper;
    buses_.clear();
    for (int a = branch.from, b = branch.to; a >= 0 || b >= 0;) {
      if (a < 0 || (b >= 0 && b < a)) std::swap(a, b);
      buses_.push_back(a);
      if (a == b) b = -1;
      a = pattern.parent(a);
    }
    const std::span<const int> buses = buses_;
    for (const int bus : buses) x_[bus] = Pair{};
    const std::vector<Held>& held = base_.equations().held;
    x_[branch.from][0] += held[branch.from] & kAngleHeld ? 0 : 1;
    x_[branch.to][0] -= held[branch.to] & kAngleHeld ? 0 : 1;
    for (const int bus : buses) {
      const Pair y = x_[bus] = times(factors.inverse_pivot[bus], x_[bus]);
      for (int k = upper.start[bus]; k < upper.start[bus + 1]; ++k)
        x_[upper.column[k]] -= times(factors.lower[pattern.mirror[k]], y);
    }
    for (auto bus = buses.rbegin(); bus != buses.rend(); ++bus) {
      Pair sum = x_[*bus];
      for (int k = upper.start[*bus]; k < upper.start[*bus + 1]; ++k)
        sum -= times(factors.upper[k], x_[upper.column[k]]);
      x_[*bus] = sum;
    }
    const std::vector<Complex>& voltage = base_.equations().state.voltage;
    const Complex coupling = voltage[branch.from] * std::conj(branch.ft * voltage[branch.to]);
    const Pair across = x_[branch.from] - x_[branch.to];
    const double own_share = -coupling.imag() * across[0] - coupling.real() * across[1];
    return std::abs(across[0]) / std::max(1 - own_share, 0.01);
  }

 private:
  const Anchor& base_;
  std::vector<int> buses_;  // on the paths from both ends to the root, in order
  std::vector<Pair> x_;
};

}  // namespace

std::vector<std::size_t> hardest_first(const Anchor& base, const Cuts& cuts, const OutageList& outages,
                                       std::span<const double> flows) {
  std::vector<std::size_t> order(outages.size());
  std::iota(order.begin(), order.end(), 0);
  if (!base.usable() || std::ssize(order) <= lane_count()) return order;
  const Model& model = *base.equations().model;
  AngleEstimator estimator(base);
  std::vector<double> opened(flows.size(), -1);
  const auto angle = [&](std::int64_t element) {
    if (element < 0) return kTypicalReactance * std::abs(model.grid->generators[-1 - element].output.real());
    const auto k = static_cast<int>(element);
    if (!model.branch_on[k]) return 0.0;
    if (opened[k] < 0)
      opened[k] =
          flows[k] * (cuts.is_bridge(k) ? kTypicalReactance : estimator.opening(model.grid->branches[k]));
    return opened[k];
  };
  std::vector<double> total(outages.size(), 0);
  for (const std::size_t row : order) {
    for (auto k = outages.start[row]; k < outages.start[row + 1]; ++k)
      total[row] += angle(outages.elements[k]);
    if (std::isnan(total[row])) total[row] = 0;
    if (row % 256 == 0) checkpoint();
  }
  std::ranges::sort(order, {}, [&](std::size_t row) { return std::pair(-total[row], row); });
  return order;
}

}  // namespace gridlane
