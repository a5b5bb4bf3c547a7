// The solved scenario from which a group of lanes starts, and whose factors they share.
#pragma once

#include <mutex>
#include <optional>
#include <vector>

#include "gridlane/cases/reactive_model.hpp"
#include "gridlane/controls/solver.hpp"
#include "gridlane/linalg/border_factors.hpp"

namespace gridlane {

class Anchor {
 public:
  // What the lanes' sweeps read of each bus, in their order and precision.
  struct Bus {
    float p, q;  // the power that it supplies
    // The second equation's mismatch is of_power dQ + of_v2_change (|V / V_anchor|^2 - 1).
    float of_power, of_v2_change;
  };
  struct Magnitude {
    double square;  // of the set-point, where the magnitude is held
    float inverse_square;
  };

  Anchor(const PreparedModel& model, const SolveOptions& options)
      : model_(model), options_(options), solver_(model) {}

  // As a single power flow would, or from `start` if one is given. It may be called again. The
  // scenario's arrays must outlive its use.
  void solve(const Scenario& scenario, const State* start = nullptr);

  [[nodiscard]] const PreparedModel& model() const { return model_; }
  [[nodiscard]] const Scenario& scenario() const { return scenario_; }
  [[nodiscard]] const Equations& equations() const { return solver_.equations; }
  [[nodiscard]] const Outcome& outcome() const { return outcome_; }

  // False if it is unsolved, or its matrix needed pivoting. Lanes then cannot use it.
  [[nodiscard]] bool usable() const { return factors_.pattern != nullptr; }
  [[nodiscard]] const FactorsOf<float>& factors() const { return factors_; }
  [[nodiscard]] const BorderFactors& borders() const { return borders_; }

  [[nodiscard]] const Bus* buses() const { return buses_.data(); }
  // V_i conj(Y_ij V_j), for each entry of the pattern's neighbours.
  [[nodiscard]] const std::complex<float>* couplings() const { return couplings_.data(); }
  [[nodiscard]] const Magnitude* magnitudes() const { return magnitudes_.data(); }
  [[nodiscard]] float largest_admittance() const { return largest_admittance_; }

  // Made when the first thread asks for it.
  [[nodiscard]] const ReactiveModel& reactive() const;

 private:
  void tabulate();

  const PreparedModel& model_;
  SolveOptions options_;
  Scenario scenario_;
  Solver solver_;
  Outcome outcome_;
  FactorsOf<float> factors_;
  std::vector<Bus> buses_;
  std::vector<std::complex<float>> couplings_;
  std::vector<Magnitude> magnitudes_;
  float largest_admittance_ = 0;
  BorderFactors borders_;
  mutable std::mutex reactive_lock_;
  mutable std::optional<ReactiveModel> reactive_;
};

}  // namespace gridlane
