// The solved scenario from which a group of lanes starts, and whose factors they share.
#pragma once

#include <vector>

#include "gridlane/linalg/laplacian.hpp"
#include "gridlane/powerflow/solver.hpp"

namespace gridlane {

class Anchor {
 public:
  // What the lanes' sweeps read of each bus, in their order and precision.
  struct Bus {
    float p, q;  // the power that it supplies
    // The second equation's mismatch is `of_power` times that of Q, plus `of_swell` times |V / V_anchor|^2
    // - 1.
    float of_power, of_swell;
    int links, lower, upper;  // how many entries it has in `links` and in each factor
  };
  struct Link {
    std::complex<float> coupling;  // V_i conj(Y_ij V_j)
    int bus;
  };
  struct Magnitude {
    double square;  // of the set-point, where the magnitude is held
    float inverse_square;
  };
  Anchor(const PreparedModel& model, const Scenario& scenario, const SolveOptions& options);

  [[nodiscard]] const Equations& equations() const { return solver_.equations; }
  [[nodiscard]] const Verdict& verdict() const { return verdict_; }

  // False if it is unsolved, or its matrix has a border or needed pivoting. Lanes then cannot use it.
  [[nodiscard]] bool usable() const { return factors_.pattern != nullptr; }
  [[nodiscard]] const FactorsOf<float>& factors() const { return factors_; }

  [[nodiscard]] const Bus* buses() const { return buses_.data(); }
  [[nodiscard]] const Link* links() const { return links_.data(); }
  [[nodiscard]] const Magnitude* magnitudes() const { return magnitudes_.data(); }
  [[nodiscard]] float largest_admittance() const { return largest_admittance_; }

  // Each source has two possible second equations, for Q and for the magnitude. The anchor's matrix has
  // one; this is the row of the other. Only if reactive limits are on.
  [[nodiscard]] const SparseVector& other_row(int source) const { return other_rows_[source]; }
  [[nodiscard]] const Laplacian& reactive() const { return reactive_; }

 private:
  void tabulate();

  Solver solver_;
  Verdict verdict_;
  FactorsOf<float> factors_;
  std::vector<Bus> buses_;
  std::vector<Link> links_;
  std::vector<Magnitude> magnitudes_;
  float largest_admittance_ = 0;
  std::vector<SparseVector> other_rows_;
  Laplacian reactive_;
};

}  // namespace gridlane
