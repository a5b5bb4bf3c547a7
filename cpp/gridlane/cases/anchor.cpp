#include "gridlane/cases/anchor.hpp"

#include <algorithm>
#include <cmath>

namespace gridlane {

void Anchor::solve(const Scenario& scenario, const State* start) {
  scenario_ = scenario;
  solver_.set_case(model_, scenario);
  outcome_ = start ? solver_.resume(*start, options_) : solver_.solve(Start::kAuto, options_);
  factors_.pattern = nullptr;
  Equations& solved = solver_.equations;
  if (!outcome_.converged() || !solved.factorize()) return;
  const Factors* exact = solved.lu.inner_factors();
  if (!exact) return;
  round_factors(*exact, factors_);
  borders_ = BorderFactors(*exact, solved.borders());
  tabulate();
  reactive_.reset();
}

const ReactiveModel& Anchor::reactive() const {
  const std::scoped_lock guard(reactive_lock_);
  if (!reactive_) reactive_ = reactive_model(equations());
  return *reactive_;
}

void Anchor::tabulate() {
  const Equations& solved = equations();
  const Model& model = *solved.model;
  const Pattern& pattern = model.grid->pattern;
  const std::vector<Complex>& voltage = solved.state.voltage;
  buses_.resize(pattern.size);
  magnitudes_.resize(pattern.size);
  couplings_.resize(pattern.neighbours.entries());
  double largest = 0;
  for (int i = 0; i < pattern.size; ++i) {
    const bool held = (solved.held[i] & kMagnitudeHeld) != 0;
    const auto power = std::complex<float>(solved.supplied[i]);
    buses_[i] = {power.real(), power.imag(), held ? 0.0F : 1.0F, held ? -0.5F : 0};
    const double square =
        held && model.live(i) ? model.set_point[i] * model.set_point[i] : squared(voltage[i]);
    magnitudes_[i] = {square, model.live(i) ? static_cast<float>(1 / square) : 0};
    for (int k = pattern.neighbours.start[i]; k < pattern.neighbours.start[i + 1]; ++k) {
      const int j = pattern.neighbours.column[k];
      couplings_[k] =
          std::complex<float>(voltage[i] * std::conj(solved.admittances().off_diagonal[k] * voltage[j]));
    }
    largest = std::max(largest, squared(model.diagonal[i]));
  }
  largest_admittance_ = static_cast<float>(std::sqrt(largest));
}

}  // namespace gridlane
