// What a grid's equations are with a given set of elements in service: islands, references, controls, Ybus.
#pragma once

#include <cstdint>
#include <vector>

#include "gridlane/linalg/block_matrix.hpp"
#include "gridlane/network/grid.hpp"

namespace gridlane {

struct Outage {
  std::vector<int> branches, generators;
};

// Which of a bus's unknowns are given. Each takes the place of an equation: the angle of P, the magnitude of
// Q.
using Held = std::uint8_t;
constexpr Held kAngleHeld = 1;
constexpr Held kMagnitudeHeld = 2;

constexpr int kDead = -1;

// The running generators of one PV or reference bus, taken together.
struct Source {
  int bus;
  double q_min, q_max;
  int group;     // in Model::groups, or -1 if it holds its own bus alone
  double share;  // of its group's output
};

// Sources that hold one bus together, at least one of them from afar.
struct RegulationGroup {
  int bus;
  std::vector<int> sources;
};

// An island whose generators share the imbalance. Its reference then only fixes the angles.
struct SlackGroup {
  int reference;
  double total_weight;
  SparseVector shares;  // of active power, by bus
};

class Model {
 public:
  // Every island with a generator on a PV or reference bus is live. One without a reference that has a
  // running generator takes its first such PV bus in the file, as MATPOWER does.
  explicit Model(const Grid& data);

  // Of the parts into which an island of `intact` falls, those that keep a reference stay live. So does
  // the largest part that has a generator, with a new reference by the rule above. The rest are dead.
  Model(const Model& intact, const Outage& outage);

  [[nodiscard]] int size() const { return grid->size(); }
  [[nodiscard]] bool live(int bus) const { return island[bus] != kDead; }
  [[nodiscard]] bool has_border() const { return !groups.empty() || !slack_groups.empty(); }

  const Grid* grid;
  std::vector<std::uint8_t> branch_on, generator_on;  // in service and live
  std::vector<int> island;                            // per bus, or kDead
  int islands = 0;
  bool split = false;           // whether the outage broke an island apart
  std::vector<int> references;  // in the file's order
  std::vector<Held> held;       // before any reactive limit acts; both bits on a dead bus
  std::vector<double> set_point;
  std::vector<Source> sources;
  std::vector<int> source_at;  // per bus, or -1
  std::vector<RegulationGroup> groups;
  std::vector<SlackGroup> slack_groups;

  // I_i = row_sum_i V_i + sum_j off_diagonal_ij (V_j - V_i). Unlike Y V, this form does not turn the
  // rounding of a switch's huge admittance into a false injection.
  std::vector<Complex> off_diagonal, row_sum, diagonal;
  std::vector<double> rounding_floor;  // the mismatch that rounding of the voltages alone can cause
  double highest_floor = 0;

 private:
  void build(const Model* intact);
  void find_islands(const Model* intact);
  void find_sources();
  void find_slack_groups();
  void assemble_admittances();
};

}  // namespace gridlane
