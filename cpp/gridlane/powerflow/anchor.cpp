#include "gridlane/powerflow/anchor.hpp"

#include <algorithm>
#include <cmath>

#include "gridlane/powerflow/reactive_model.hpp"

namespace gridlane {
namespace {

std::vector<BlockOf<float>> rounded(const std::vector<Block>& blocks) {
  std::vector<BlockOf<float>> result(blocks.size());
  std::ranges::transform(blocks, result.begin(), [](const Block& m) {
    return BlockOf<float>{static_cast<float>(m.a), static_cast<float>(m.c), static_cast<float>(m.b),
                          static_cast<float>(m.d)};
  });
  return result;
}

}  // namespace

Anchor::Anchor(const PreparedModel& model, const Scenario& scenario, const SolveOptions& options)
    : solver_(model) {
  solver_.pose(model, scenario);
  verdict_ = solver_.solve(Start::kAuto, options);
  Equations& solved = solver_.equations;
  if (!verdict_.converged() || model.has_border() || !solved.factorize()) return;
  const Factors* exact = solved.lu.plain_factors();
  if (!exact) return;
  factors_ = {exact->pattern, rounded(exact->lower), rounded(exact->inverse_pivot), rounded(exact->upper)};
  tabulate();
  if (options.limits == ReactiveLimits::kIgnored) return;
  reactive_ = reactive_model(solved);
  for (const Source& source : model.sources) {
    const int bus = source.bus;
    other_rows_.push_back(solved.held[bus] & kMagnitudeHeld ? solved.power_row(bus, 1)
                                                            : SparseVector{{bus, Pair{0, 1}}});
  }
}

void Anchor::tabulate() {
  const Equations& solved = equations();
  const Model& model = *solved.model;
  const Pattern& pattern = model.grid->pattern;
  const std::vector<Complex>& voltage = solved.state.voltage;
  buses_.resize(pattern.size);
  magnitudes_.resize(pattern.size);
  links_.resize(pattern.neighbours.entries());
  double largest = 0;
  for (int i = 0; i < pattern.size; ++i) {
    const bool held = (solved.held[i] & kMagnitudeHeld) != 0;
    const auto power = std::complex<float>(solved.supplied[i]);
    buses_[i] = {power.real(),
                 power.imag(),
                 held ? 0.0F : 1.0F,
                 held ? -0.5F : 0,
                 pattern.neighbours.length(i),
                 pattern.lower.length(i),
                 pattern.upper.length(i)};
    const double square =
        held && model.live(i) ? model.set_point[i] * model.set_point[i] : squared(voltage[i]);
    magnitudes_[i] = {square, model.live(i) ? static_cast<float>(1 / square) : 0};
    for (int k = pattern.neighbours.start[i]; k < pattern.neighbours.start[i + 1]; ++k) {
      const int j = pattern.neighbours.column[k];
      links_[k] = {std::complex<float>(voltage[i] * std::conj(model.off_diagonal[k] * voltage[j])), j};
    }
    largest = std::max(largest, squared(model.diagonal[i]));
  }
  largest_admittance_ = static_cast<float>(std::sqrt(largest));
}

}  // namespace gridlane
