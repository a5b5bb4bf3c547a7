// What one lane solves: a scenario, on a network that may differ from the anchor's. Its controls start where
// the anchor's stand.
#pragma once

#include <vector>

#include "gridlane/linalg/row_changes.hpp"
#include "gridlane/powerflow/injections.hpp"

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
  };

  void clear() {
    at_buses.clear();
    opened_branches.clear();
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
  std::vector<int> opened_branches;
  std::vector<int> lost_units;    // those on dead buses too
  std::vector<int> lost_devices;  // but for those on dead buses
  std::vector<ChangedSource> sources;
  std::vector<int> released_buses;  // the anchor holds their magnitude, and their source is gone
  std::vector<int> dead_buses;

  // Either may be -1. The lane holds the new one at the anchor's angle, and turns its island at the end.
  int old_reference = -1, new_reference = -1;
  std::vector<int> turned_buses;

  RowChanges jacobian;  // all of the above, at the anchor's voltages
};

struct LaneCase {
  Scenario scenario;                      // null arrays keep the anchor's values
  const NetworkChange* change = nullptr;  // null: the anchor's network
  bool skipped = false;
};

}  // namespace gridlane
