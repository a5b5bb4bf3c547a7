// Starts for the same outages in many rows, such as the hours of a year.
//
// What an outage does to the voltages hardly depends on the row beyond the power P + jQ that it interrupts
// and the total load L. So a few rows are solved first, and its shape is fitted by least squares to 1, P, Q,
// L and P L.
#pragma once

#include <array>
#include <span>
#include <vector>

#include "gridlane/batch/row_anchor.hpp"
#include "gridlane/batch/starts.hpp"

namespace gridlane {

class FittedStarts {
 public:
  // `solutions` has those of the rows whose `outcomes` converged.
  struct Study {
    const Batch& batch;
    std::span<const Outcome> outcomes;
    std::span<const Solution> solutions;
    Samples outages;  // all rows of their list
  };

  // It stays empty where it would not pay.
  FittedStarts(const Engine& engine, const Cuts& cuts, const SolveOptions& options, const Study& study,
               const Execution& execution);

  // For the outages in the row that `base` is.
  [[nodiscard]] Starts around(const Anchor& base) const;

 private:
  static constexpr int kTerms = 5;
  using Terms = std::array<double, kTerms>;

  struct Fit {
    Outage outage;
    // Times a row's terms, these give terms that are orthonormal over the fitted rows. Zero if it has no fit.
    std::array<Terms, kTerms> basis{};
    std::array<Shape, kTerms> shapes;  // of those terms
    double sum_of_squares = 0;         // of the samples
    std::size_t samples = 0;
  };

  static double total_load(const Anchor& base);
  static Terms terms_of(const Anchor& base, double load, const Outage& outage);
  static void find_basis(std::span<const Terms> samples, Fit& fit);
  static Terms in_basis(const Fit& fit, const Terms& terms);

  static void add_sample(Fit& fit, const Terms& terms, const Shape& sample);
  static bool is_good(const Fit& fit);

  std::vector<Fit> fits_;  // per outage
};

}  // namespace gridlane
