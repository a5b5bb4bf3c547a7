// One power flow to solve. A row of a batch, an outage, and an outage in such a row are all cases.
#pragma once

#include <algorithm>
#include <array>
#include <vector>

#include "gridlane/cases/separation.hpp"
#include "gridlane/powerflow/injections.hpp"

namespace gridlane {

constexpr std::array kInjectionArrays{&Scenario::load_p, &Scenario::load_q, &Scenario::gen_p,
                                      &Scenario::gen_q};

// `own`, with the injections of `other` where it has none.
inline Scenario filled_from(Scenario own, const Scenario& other) {
  for (const auto array : kInjectionArrays) own.*array = own.*array ? own.*array : other.*array;
  return own;
}

// A power in per unit: from this row of a scenario's arrays, where it has them.
inline Complex given_power(const Grid& grid, const double* mw, const double* mvar, int row,
                           Complex otherwise) {
  const double per_unit = 1 / grid.base_mva;
  return {mw ? mw[row] * per_unit : otherwise.real(), mvar ? mvar[row] * per_unit : otherwise.imag()};
}

// A scenario that owns its arrays. Empty ones are null.
struct ScenarioValues {
  // Fills the four arrays of injections: from `given`, or else with the network's own values.
  void assign(const Grid& grid, const Scenario& given = {});

  [[nodiscard]] Scenario scenario() const;

  std::vector<double> load_p, load_q, gen_p, gen_q;
};

inline bool switches_anything(const Outage& outage) {
  return !outage.branches.empty() || !outage.generators.empty() || !outage.at_buses.empty() ||
         !outage.closed_branches.empty() || !outage.started_generators.empty();
}

// Plants may part or join with a tie.
inline bool switches_a_tie(const Grid& grid, const Outage& outage) {
  const auto is_tie = [&](int k) { return grid.branches[k].tie; };
  return std::ranges::any_of(outage.branches, is_tie) || std::ranges::any_of(outage.closed_branches, is_tie);
}

// Per bus, how a solution differs from its anchor's: in angle, and by what share in magnitude.
using Shape = std::vector<std::complex<float>>;

struct StartTerm {
  const Shape* shape;
  float weight;
};

// It says how it differs from the anchor that it is solved on.
struct Case {
  Scenario scenario;  // null arrays keep the anchor's values
  Outage outage;
  Separation separation;         // of that outage
  std::vector<StartTerm> start;  // the lanes may start from their sum
  ScenarioValues values;         // room for arrays that no other case has
};

}  // namespace gridlane
