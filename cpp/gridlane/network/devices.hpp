// Taps, phase shifters and switched shunts: what each may do, and what a setting does to the network.
#pragma once

#include <cstdint>
#include <vector>

#include "gridlane/network/branch.hpp"
#include "gridlane/network/case_tables.hpp"

namespace gridlane {

enum class DeviceKind : std::uint8_t { kTap, kPhaseShifter, kShunt };

// As Python's CONTROL column has them. Powers are those that enter the branch at its from bus.
enum class Controlled : std::uint8_t { kVoltage = 1, kReactivePower, kActivePower };

struct ImpedancePoint {
  double setting;
  Complex factor;
};

// Its setting is a ratio, an angle in radians, or a susceptance in p.u. docs/controls.md has the rest.
struct Device {
  [[nodiscard]] bool is_continuous() const { return levels.empty(); }
  [[nodiscard]] Complex shunt_at(double setting) const { return {conductance * setting, setting}; }

  DeviceKind kind;
  Controlled controlled;
  int row;       // of the branch table, or of the switched shunts
  int bus;       // where a shunt stands; a branch's from bus
  int held_bus;  // for a voltage
  double band_low, band_high;
  double stored, lowest, highest;
  std::vector<double> levels{};

  int direction = 1;  // in which a higher setting moves what it controls
  Complex drop{};
  std::vector<ImpedancePoint> impedances{};
  bool at_to_end = false, shunts_inside = false;
  double conductance = 0;  // of a shunt, per unit of susceptance

  // A continuous shunt that holds its own bus at one voltage is solved as a source whose limits go with
  // |V|^2. This is then its place among the generators, and its susceptance is not among the bus's shunts.
  int generator = -1;
};

struct Grid;
struct Branch;

// Branches in their order, then shunts. All but those that are out of service.
std::vector<Device> read_devices(const CaseTables& tables, const Grid& grid);

// Turns the continuous shunts that can be solved as sources into generators.
void add_shunt_sources(Grid& grid);

// The circuit, tap, shift and admittances of the device's branch at this setting.
Branch branch_at(const Branch& stored, const Device& device, double setting);

}  // namespace gridlane
