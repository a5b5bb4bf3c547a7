// The anchors of a study. Rows are ranked by their net load, and each band of them has an anchor of its own.
#pragma once

#include <span>
#include <vector>

#include "gridlane/parallel/threads.hpp"
#include "gridlane/threephase/solver.hpp"

namespace gridlane::threephase {

class Bands {
 public:
  Bands(const Layout& layout, const Demand& demand, const Options& options, std::span<const double> state,
        const Execution& execution);

  // The anchor that suits these rows best.
  [[nodiscard]] const Anchor& anchor_for(std::span<const Row> rows) const;

  std::vector<std::size_t> ranking;  // the rows, from the lightest
  bool single_precision = false;     // meets the tolerance on this circuit

 private:
  [[nodiscard]] std::vector<double> typical_rows(const Demand& demand, std::size_t bands) const;
  [[nodiscard]] bool survives_rounding(const Layout& layout, const Demand& demand, double tolerance) const;

  std::vector<std::size_t> rank_;  // of each row
  std::vector<std::unique_ptr<Anchor>> anchors_;
};

}  // namespace gridlane::threephase
