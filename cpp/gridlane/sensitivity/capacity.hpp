// The search for the most power that one bus can take before the first limit. The caller solves the flows.
//
// Squared voltages and squared apparent powers are nearly quadratic in the added power. So each follows the
// parabola through three solutions, and the next trial goes where the first parabola meets its limit.
#pragma once

#include <cstdint>
#include <span>
#include <vector>

#include "gridlane/network/grid.hpp"

namespace gridlane {

enum class CapacityLimit : std::int8_t { kNone, kHighVoltage, kLowVoltage, kRating, kCollapse };

// The voltages in the file's order, and the devices' settings if any may have moved.
struct SolvedCase {
  std::span<const Complex> voltage;
  std::span<const double> settings;
};

// One scenario without added power. Its values are the buses' squared magnitudes in the file's order, then
// the squared apparent powers, or currents, at both ends of each rated branch.
class CapacityBase {
 public:
  // In per unit and in the file's order. A rating may be infinite. The voltages must keep every limit.
  CapacityBase(const Grid& grid, const SolvedCase& solution, std::span<const double> vm_min,
               std::span<const double> vm_max, std::span<const double> ratings);

  void measure(const SolvedCase& solution, std::vector<double>& squares) const;

  std::vector<Complex> voltage;
  std::vector<int> rated;
  std::vector<double> values, lowest, highest;

 private:
  struct Ends {
    BranchAdmittance admittance;  // at the stored settings
    int from, to;                 // rows of the file
    bool rates_current, has_device;
  };
  const Grid* grid_;
  std::vector<Ends> ends_;
};

class CapacitySearch {
 public:
  // Powers are in per unit. The search ends, with no limit, once it finds `ceiling` safe.
  CapacitySearch(const CapacityBase& base, double probe, double ceiling);

  // Takes the solution at `trial`.
  void observe(const SolvedCase& solution);

  // There is no solution at `trial`, nor anywhere from `nose` on. That is infinite if it is not known.
  void collapse(double nose);

  double trial;     // NaN once the search has ended
  double safe = 0;  // no limit is broken up to here
  CapacityLimit limit = CapacityLimit::kNone;
  int element = -1;  // the row of the bus or branch

 private:
  struct Point {
    double power = 0;
    std::vector<double> values;
  };
  // v(safe_.power + t) = v + slope t + curvature t^2
  struct Parabola {
    double slope, curvature;
  };
  class Fit;

  void mirror(const SolvedCase& solution);
  bool note_broken_limit();
  [[nodiscard]] double hump() const;
  [[nodiscard]] double first_crossing(double farthest) const;
  void aim(double guess, bool at_hump = false);

  const CapacityBase* base_;
  double ceiling_;
  double unsafe_ = kInfinity;
  double longest_step_ = kInfinity;
  Point safe_, newest_, other_;
  int rounds_ = 0;
};

}  // namespace gridlane
