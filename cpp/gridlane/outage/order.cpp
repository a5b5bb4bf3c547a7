#include "gridlane/outage/order.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>

#include "gridlane/linalg/selected_inverse.hpp"

namespace gridlane {
namespace {

constexpr double kTypicalReactance = 0.02;  // that lost generation or load must flow through

// Per unit of the branch's flow: the angle of a transfer across it, over the share that goes around it.
double opening(const Equations& base, const SelectedInverse& inverse, const Branch& branch) {
  const auto across_for_power_at = [&](int bus) {
    const BlockOf<float>& from = inverse(branch.from, bus);
    const BlockOf<float>& to = inverse(branch.to, bus);
    return base.held[bus] & kAngleHeld ? Pair{} : Pair{from.a - to.a, from.c - to.c};
  };
  const Pair across = across_for_power_at(branch.from) - across_for_power_at(branch.to);
  const std::vector<Complex>& voltage = base.state.voltage;
  const Complex coupling = voltage[branch.from] * std::conj(branch.ft * voltage[branch.to]);
  const double own_share = -coupling.imag() * across[0] - coupling.real() * across[1];
  return std::abs(across[0]) / std::max(1 - own_share, 0.01);
}

}  // namespace

std::vector<std::size_t> hardest_first(const Anchor& base, const Cuts& cuts, const OutageList& outages) {
  std::vector<std::size_t> order(outages.size());
  std::iota(order.begin(), order.end(), 0);
  if (!base.usable() || std::ssize(order) <= lane_count()) return order;
  const Model& model = *base.equations().model;
  const SelectedInverse inverse(base.factors());
  const auto angle = [&](std::int64_t element) {
    if (element < 0) return kTypicalReactance * std::abs(model.grid->generators[-1 - element].output.real());
    if (element >= OutageList::kFirstBusLoss) return 0.0;
    const auto k = static_cast<int>(element);
    if (!model.branch_on[k]) return 0.0;
    const Branch branch = base.equations().branch(k);
    const std::vector<Complex>& voltage = base.equations().state.voltage;
    const double flow =
        std::sqrt(squared(branch_flow(branch, voltage[branch.from], voltage[branch.to]).from));
    return flow * (cuts.is_bridge(k) ? kTypicalReactance : opening(base.equations(), inverse, branch));
  };
  std::vector<double> total(outages.size(), 0);
  for (const std::size_t row : order) {
    for (auto k = outages.start[row]; k < outages.start[row + 1]; ++k)
      total[row] += angle(outages.elements[k]);
    if (std::isnan(total[row])) total[row] = 0;
  }
  std::ranges::sort(order, {}, [&](std::size_t row) { return std::pair(-total[row], row); });
  return order;
}

}  // namespace gridlane
