// What a grid's equations are with a given set of elements in service: islands, references, controls, Ybus.
#pragma once

#include <cstdint>
#include <span>
#include <vector>

#include "gridlane/linalg/block_matrix.hpp"
#include "gridlane/network/grid.hpp"

namespace gridlane {

// A load or a shunt that an outage takes from a bus.
struct BusLoss {
  int bus;
  Complex load_shares;  // of P, and of Q
  Complex shunt;
  int device;  // that goes with it, or -1
};

// What a case switches off, and on. A branch that it closes must be in service or spare in the grid.
struct Outage {
  std::vector<int> branches, generators;
  std::vector<BusLoss> at_buses{};
  std::vector<int> closed_branches{}, started_generators{};
  const double* schedule = nullptr;  // MW per generator, by which a new slack is chosen; null is the file's
};

// Which of a bus's unknowns are given. Each takes the place of an equation: the angle of P, the magnitude of
// Q.
using Held = std::uint8_t;
constexpr Held kAngleHeld = 1;
constexpr Held kMagnitudeHeld = 2;

constexpr int kDead = -1;

// The running generators of one PV or reference bus, taken together.
struct Source {
  [[nodiscard]] bool depends_on_voltage() const { return of_q_min.any() || of_q_max.any(); }

  // What a member gives while it regulates, at this output of its group; and the reverse.
  [[nodiscard]] double output_at(double level) const { return offset + share * level; }
  [[nodiscard]] double level_at(double output) const { return (output - offset) / share; }

  int bus;
  int held_bus;    // whose voltage it regulates
  int first_unit;  // -1 if none is running
  int slack_unit;  // which takes up the imbalance if the bus is a reference; -1 if none may
  double q_min, q_max, set_point;
  VoltageDependence of_q_min, of_q_max;
  bool is_shunt;            // whose limits always hold
  int group;                // in Model::groups, or -1 if it holds its own bus alone
  double share;             // of its group's output
  int set_point_unit = -1;  // the generator whose set-point holds
  double offset = 0;        // see output_at
  bool tied = false;        // ties, if anything, are all that lies between it and the bus that it holds
};

// Sources that hold one bus together, at least one of them from afar or across a tie.
struct RegulationGroup {
  int bus;
  int node;  // see regulation_nodes.hpp
  std::vector<int> sources;
};

// Takes the members of a group with their weights as `share`, and turns those into shares. Returns the
// set-point, which is that of the last member, whose `set_point_unit` all then have.
double form_group(std::span<Source> members);

struct SlackUnit {
  int generator, bus;
  double share, p_min, p_max;
};

// An island whose generators share the imbalance. Its reference then only fixes the angles.
struct SlackGroup {
  // Null if that generator, of that bus, has no share here.
  [[nodiscard]] const SlackUnit* find(int bus, int generator) const;

  int reference;
  std::vector<SlackUnit> units;  // in the order of their buses
  SparseVector shares;           // the same, summed per bus
};

// I_i = row_sum_i V_i + sum_j off_diagonal_ij (V_j - V_i). Unlike Y V, this form does not turn the
// rounding of a switch's huge admittance into a false injection.
struct Admittances {
  std::vector<Complex> off_diagonal, row_sum, diagonal;
};

// With the admittances at the stored settings of the devices.
class Model : public Admittances {
 public:
  // Every island is live that has a generator that may be the slack, on a PV or reference bus. If none is on
  // a reference bus, the one with the most room below its PMAX makes its bus the reference.
  explicit Model(const Grid& data);

  // Of the parts into which an island of `intact` falls, those that keep a reference stay live. So does
  // the largest part that has a generator, with a new reference by the rule above. The rest are dead.
  // A dead part comes alive if a generator starts there. `set_points` is per generator; null keeps intact's.
  Model(const Model& intact, const Outage& outage, const double* set_points = nullptr);

  [[nodiscard]] int size() const { return grid->size(); }
  [[nodiscard]] bool live(int bus) const { return island[bus] != kDead; }
  [[nodiscard]] bool is_reference(int bus) const { return (held[bus] & kAngleHeld) && live(bus); }
  // Whether a part that is cut off with this bus stays live, however small it is.
  [[nodiscard]] bool keeps_part_live(int bus) const {
    return is_reference(bus) || (grid->buses[bus].type == BusType::kReference && source_at[bus] >= 0 &&
                                 sources[source_at[bus]].slack_unit >= 0);
  }
  [[nodiscard]] bool has_groups() const { return !groups.empty() || !slack_groups.empty(); }

  // The group that regulates this bus, or -1.
  [[nodiscard]] int group_holding(int bus) const { return groups.empty() ? -1 : group_at_[bus]; }

  // Whether a device is still in the network, even if the bus that it holds is not.
  [[nodiscard]] bool keeps(int device) const;

  // Whether this generator's reactive power is given, as it is on a PQ bus.
  [[nodiscard]] bool has_fixed_q(const Generator& unit) const {
    return unit.role == UnitRole::kFixedInjection || grid->buses[unit.bus].type == BusType::kPQ;
  }

  // The source at a PV or reference bus, in no group yet, without the units that are `lost`.
  [[nodiscard]] Source combine_units(int bus, std::span<const int> lost = {}) const;

  const Grid* grid;
  std::vector<std::uint8_t> branch_closed, generator_running;    // the switches, live or not
  std::vector<std::uint8_t> branch_on, generator_on, device_on;  // in service and live; a DC line at all ends
  std::vector<double> unit_set_point;                            // per generator
  std::vector<int> island;                                       // per bus, or kDead
  int islands = 0;
  bool split = false;           // whether the outage broke an island apart
  std::vector<int> references;  // in the file's order
  std::vector<Held> held;       // before any reactive limit acts; both bits on a dead bus
  std::vector<double> set_point;
  std::vector<Source> sources;
  std::vector<int> source_at;  // per bus, or -1
  std::vector<RegulationGroup> groups;
  std::vector<SlackGroup> slack_groups;
  std::vector<int> slack_group_of;  // per island, or -1

  std::vector<BusLoss> bus_losses;
  std::vector<Complex> shunt;
  std::vector<VoltageDependence> fixed_q_dependence;  // per bus, where Grid::load_shares is

  std::vector<double> rounding_floor;  // the mismatch that rounding of the voltages alone can cause
  double highest_floor = 0;

 private:
  void build(const Model* intact, const double* schedule);
  void find_islands(const Model* intact, const double* schedule);
  [[nodiscard]] std::vector<int> slack_candidates(bool last_resort) const;
  void stop_dc_lines();
  void find_tied_buses();
  void find_sources();
  void find_slack_groups();
  void find_devices();
  void assemble_admittances();

  [[nodiscard]] int held_for(int bus) const { return held_for_.empty() ? bus : held_for_[bus]; }

  std::vector<int> group_at_;
  std::vector<int> held_for_;  // per bus: of all that closed ties join to it, the one that their sources hold
  std::vector<int> promoted_units_;  // the slacks of the islands that have no reference bus of the file
};

// Adds to the outage the other terminals of each DC line that loses one, by itself or with a dead bus.
void add_stopped_ends(const Model& intact, std::span<const int> dead_buses, Outage& outage);

}  // namespace gridlane
