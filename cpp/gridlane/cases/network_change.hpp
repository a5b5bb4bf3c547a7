// A case's outage as a change of an anchor's equations, which a lane can solve on the anchor's factors.
#pragma once

#include <vector>

#include "gridlane/cases/case.hpp"
#include "gridlane/linalg/row_changes.hpp"

namespace gridlane {

struct NetworkChange {
  // The bus sends out less current by own V_bus + mutual V_other, and is given more power by `power`.
  struct AtBus {
    int bus, other;
    Complex own, mutual, power;
  };

  // Its `first_unit` is -1 if it is gone. A member of a group has the group's set-point.
  struct ChangedSource : Source {
    int index;
    bool in_matrix;  // it is on a live bus, and see `lost_units_in_matrix`
  };

  void clear() {
    at_buses.clear();
    opened_branches.clear();
    closed_branches.clear();
    lost_units_in_matrix = false;
    lost_units.clear();
    lost_devices.clear();
    sources.clear();
    released_buses.clear();
    dead_buses.clear();
    old_reference = new_reference = -1;
    turned_buses.clear();
    jacobian.clear();
  }

  std::vector<AtBus> at_buses;
  std::vector<int> opened_branches, closed_branches;
  std::vector<int> lost_units;    // those on dead buses too
  std::vector<int> lost_devices;  // but for those on dead buses
  std::vector<ChangedSource> sources;

  // Each unit that leaves the matrix adds to the rank. So where many stop, the matrix keeps them all, and
  // their steps are amended like those of sources that have reached a reactive limit.
  bool lost_units_in_matrix = false;

  std::vector<int> released_buses;  // the anchor holds their magnitude, and their source is gone
  std::vector<int> dead_buses;
  const Model* after =
      nullptr;  // the case's own, if its islands may be other than the anchor's less those buses

  // Either may be -1. The lane holds the new one at the anchor's angle, and turns its island at the end.
  int old_reference = -1, new_reference = -1;
  int new_slack_unit = -1;  // at the new reference
  std::vector<int> turned_buses;

  RowChanges jacobian;  // all of the above, at the anchor's voltages
};

// False if the lanes cannot take it: where a unit starts or comes to hold another bus, where a dead bus comes
// alive, where a branch with a device closes, where an island with shared slack falls into two live ones or
// loses all its sharing units, or where several references move.
//
// The rows of dead buses stay as they are: the live rows no longer depend on them, and so the matrix stays
// regular.
bool describe(const Equations& anchor, const Case& given, NetworkChange& change);

}  // namespace gridlane
