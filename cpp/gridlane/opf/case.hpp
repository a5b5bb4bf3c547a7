// The data of an AC optimal power flow. Buses, branches and outputs are numbered from 0 among those that take
// part, and every power is in one unit.
#pragma once

#include <Eigen/Core>
#include <Eigen/SparseCore>
#include <vector>

#include "gridlane/network/grid.hpp"
#include "gridlane/opf/bus_load.hpp"
#include "gridlane/opf/dense_limits.hpp"

namespace gridlane::opf {

using Vector = Eigen::ArrayXd;

struct Range {
  double low = -kInfinity, high = kInfinity;
};

struct CaseBus {
  int row;  // in the file
  BusLoad load;
  VoltageDependence devices;  // what the fixed units' Q gains over its value at 1 p.u.; a part of `load`
  Range angle, magnitude;     // a reference's angle has low = high
  double level_cost;          // per |V|^2
};

struct CaseBranch {
  // Whether it is rated, and so short that a full load drops next to no voltage: a switch, or nearly one.
  [[nodiscard]] bool stiff() const { return from != to && squared(admittance.ft) > 1e10 * rating * rating; }

  [[nodiscard]] double rating_at(int end) const { return end % 2 == 0 ? rating : rating * to_rating_ratio; }

  int from, to;
  BranchAdmittance admittance;
  double tap, shift;
  double rating;           // infinite if there is none
  Range angle;             // of the from bus less the to bus
  bool rates_current;      // whether the rating limits |I| instead of |S|
  double to_rating_ratio;  // the to end's rating over the from end's
};

// An unknown that is no voltage: a generator's P or Q, a segment of its cost, the value of a constraint.
struct Output {
  int bus;            // or -1
  Complex injection;  // at that bus, per unit of the output
  Range range;
  double breach_cost;  // per unit beyond its range, where no point meets every limit; infinite if it may not
};

struct Case {
  // The unknowns x are the angle and the magnitude of each bus in turn, and then the outputs. The equations
  // are the P and the Q balance of each bus in turn, and then the linear rows.
  [[nodiscard]] int first_output() const { return 2 * static_cast<int>(buses.size()); }
  [[nodiscard]] int first_row() const { return first_output(); }
  [[nodiscard]] int unknowns() const { return first_output() + static_cast<int>(outputs.size()); }
  [[nodiscard]] int equations() const { return first_row() + static_cast<int>(rows.rows()); }

  // From the load at 1 p.u.
  void set_load(const Grid& grid, std::size_t bus, Complex load) {
    BusLoad split = split_load(grid, grid.pattern.position[buses[bus].row], load);
    split.supply_reactive(buses[bus].devices);
    buses[bus].load = dc ? BusLoad{split.at(1).real(), 0, 0} : split;
  }

  std::vector<CaseBus> buses;
  std::vector<CaseBranch> branches;
  std::vector<Output> outputs;
  bool dc = false;  // whether a branch carries Im(ft) (angle across - shift), and no Q

  // rows x = row_values.
  Eigen::SparseMatrix<double, Eigen::RowMajor> rows;
  Vector row_values;
  DenseLimits dense;

  // The objective is the sum of these, and of the buses' level costs.
  Eigen::ArrayXXd costs;   // a column for each output u: the factors of u, u^2, u^3...
  Vector damping, anchor;  // damping (x - anchor)^2 for each of the first unknowns, to keep a move short
  double loss_cost = 0;    // per unit of power lost in branches
  double deviation_cost = 0, target = 1;  // deviation_cost (|V|^2 - target^2)^2 at each bus
};

}  // namespace gridlane::opf
