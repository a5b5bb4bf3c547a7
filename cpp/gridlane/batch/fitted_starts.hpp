// Starts for the same outages in many rows, such as the hours of a year.
//
// What an outage does to the voltages, w = V / V_intact - 1, hardly depends on the row beyond the power P +
// jQ that it interrupts and the total load L. So a few rows are solved first, and each bus's w is fitted by
// least squares to 1, P, Q, L and P L. The fit is only a start: every case is still solved to the tolerance.
#pragma once

#include <array>
#include <functional>
#include <span>
#include <vector>

#include "gridlane/batch/row_anchor.hpp"
#include "gridlane/batch/solve_cases.hpp"
#include "gridlane/parallel/memory.hpp"

namespace gridlane {

class FittedStarts {
 public:
  // `solutions` has those of the rows whose `outcomes` converged. The outages must later be solved in this
  // `order`, or in parts of it that begin at a multiple of the lanes. read(k, outage) gives one.
  struct Study {
    const Batch& batch;
    std::span<const Outcome> outcomes;
    std::span<const Solution> solutions;
    std::span<const std::size_t> order;
    std::function<void(std::size_t, Outage&)> read;
  };

  // It stays empty where it would not pay.
  FittedStarts(const Engine& engine, const Cuts& cuts, const SolveOptions& options, const Study& study,
               const Execution& execution);

  // For a group of the outages, in the row that `base` is. False if most of them have no good fit.
  bool guess(const Anchor& base, std::span<const std::size_t> outages, StartGuess& into) const;

 private:
  using Terms = std::array<double, kStartTerms>;

  struct Fit {
    Outage outage;
    std::size_t place;  // in the order
    // Times a row's terms, these give terms that are orthonormal over the fitted rows. Zero if it has no fit.
    std::array<Terms, kStartTerms> basis{};
    double sum_of_squares = 0;  // of w, over the fitted rows
  };

  static double total_load(const Anchor& base);
  static Terms terms_of(const Anchor& base, double load, const Outage& outage);
  static void find_basis(std::span<const Terms> samples, Fit& fit);
  static Terms in_basis(const Fit& fit, const Terms& terms);

  void add_sample(const Anchor& base, Fit& fit, const Terms& terms, const Complex* voltage);
  void drop_if_poor(Fit& fit) const;
  [[nodiscard]] std::size_t first_shape(const Fit& fit) const;

  int buses_;
  std::vector<Fit> fits_;    // per outage
  LaneArray<float> shapes_;  // per group, as StartGuess has them
};

}  // namespace gridlane
