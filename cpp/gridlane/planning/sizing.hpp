// The conductors of one radial feeder that cost least over their life and keep the limits, checked in AC.
#pragma once

#include <array>
#include <complex>
#include <span>
#include <utility>
#include <vector>

namespace gridlane::planning {

using Complex = std::complex<double>;

struct Conductor {
  Complex impedance;  // per km; this and all else is in per unit
  double ampacity, cost;
};

struct Corridor {
  std::array<int, 2> ends;
  double length;
};

struct Area {
  std::vector<Conductor> conductors;
  std::vector<Corridor> corridors;
  std::vector<double> capacity;  // per node: of a substation, which may be infinite; NaN elsewhere
  // Per node. The first is the peak. A second is the greatest export, where that may break a limit.
  std::vector<std::vector<Complex>> demands;
  double vm_min, vm_max;
  double loss_value;  // the present value of a loss at peak
};

// The corridors that are built whether or not they are closed, with the conductors that each may have.
struct Trunks {
  std::span<const bool> built;    // per corridor
  std::span<const bool> allowed;  // per corridor and conductor
};

// A line that feeds `node`. A feeder lists each after its parent; the first leaves a substation, at 1 p.u.
struct FeederLine {
  int corridor, node, parent;
  int conductor = -1;
};

struct FeederScore {
  double cost = 0;    // beyond that of the cheapest trunks
  double excess = 0;  // how far limits are broken
  Complex power = 0;  // drawn from the substation at peak
};

class Sizer {
 public:
  Sizer(const Area& area, const Trunks& trunks);

  // Each line takes the conductor of least lifetime cost that carries its current. While a voltage is out of
  // its limits, the change that cures most per cost is made; then any that proves needless is undone.
  // The cost is infinite, with no AC solve, if it cannot be less than `ceiling`.
  FeederScore size(std::span<FeederLine> feeder, double ceiling);

  // For a trunk that stands open.
  [[nodiscard]] int cheapest(int corridor) const;

  std::size_t work = 0;  // lines visited so far, a measure of time that is the same on every machine

 private:
  struct Flow {
    std::vector<Complex> voltage, current;  // at each line's node, and through the line
  };

  [[nodiscard]] bool may_use(int corridor, int conductor) const;
  [[nodiscard]] Complex impedance(int line, int conductor) const;
  [[nodiscard]] double lifetime_cost(int line, int conductor) const;
  [[nodiscard]] double largest_current(int line) const;
  [[nodiscard]] bool carries(int line, int conductor) const;
  [[nodiscard]] double room(std::size_t state, int line) const;
  [[nodiscard]] double gain(std::size_t state, int line, int conductor) const;
  [[nodiscard]] FeederScore score() const;
  void sum_currents(std::size_t state);
  void start_flat();
  bool solve();
  bool choose_by_cost();
  void choose_by_drop();
  bool strengthen(std::size_t state);
  void measure_rooms(std::size_t state);
  int exchange_conductor(std::size_t state, int line, int conductor);
  std::pair<int, int> greatest_saving();
  void trim();

  const Area& area_;
  Trunks trunks_;
  std::vector<double> sunk_;  // per corridor
  std::span<FeederLine> lines_;
  std::vector<Flow> flows_;
  std::vector<double> rooms_, least_room_, short_nodes_, lift_;
};

}  // namespace gridlane::planning
