#include "gridlane/cases/order.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "gridlane/linalg/selected_inverse.hpp"

namespace gridlane {
namespace {

constexpr std::size_t kLeastSortedRows = 17;  // fewer fill one or two groups
constexpr double kTypicalReactance = 0.02;    // that lost generation or load must flow through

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

void put_hardest_first(const Anchor& base, const Cuts& cuts, std::span<std::size_t> rows,
                       const std::function<void(std::size_t, Outage&)>& read) {
  if (!base.usable() || rows.size() < kLeastSortedRows) return;
  const Equations& solved = base.equations();
  const Model& model = base.model();
  const SelectedInverse inverse(base.factors());
  std::vector<std::pair<double, std::size_t>> keys;
  keys.reserve(rows.size());
  Outage outage;
  for (const std::size_t row : rows) {
    read(row, outage);
    double angle = 0;
    for (const int g : outage.generators)
      angle += kTypicalReactance * std::abs(model.grid->generators[g].output.real());
    for (const int k : outage.branches) {
      if (!model.branch_on[k]) continue;
      const Branch branch = solved.branch(k);
      const Complex flow =
          branch_flow(branch, solved.state.voltage[branch.from], solved.state.voltage[branch.to]).from;
      angle += std::sqrt(squared(flow)) *
               (cuts.is_bridge(k) ? kTypicalReactance : opening(solved, inverse, branch));
    }
    keys.emplace_back(std::isnan(angle) ? 0 : -angle, row);
  }
  std::ranges::sort(keys);
  std::ranges::transform(keys, rows.begin(), [](const auto& key) { return key.second; });
}

}  // namespace gridlane
