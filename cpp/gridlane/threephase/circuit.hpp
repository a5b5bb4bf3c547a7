// An unbalanced feeder, with a node for each conductor of each bus.
//
// The node equations are Y V + I(V) = J. Y holds the lines, transformers, shunts and the sources' impedances,
// J the sources' Norton currents, and I(V) the currents of the legs: each is one phase of a load or a
// generator. Voltages are in p.u. of their bus's base, and powers in MW and Mvar.
#pragma once

#include <array>
#include <complex>
#include <cstdint>
#include <limits>
#include <vector>

namespace gridlane::threephase {

using Complex = std::complex<double>;

constexpr double kNaN = std::numeric_limits<double>::quiet_NaN();
constexpr double kInfinity = std::numeric_limits<double>::infinity();
constexpr int kGround = -1;

// Adds value times V[node] to a row. With a weight, it is the part that a device adds when it leaves its
// stored setting, and counts that many times; see `device_weights`.
struct Term {
  int row, node;
  Complex value;
  int weight = -1;
};

// A leg's admittance, as a multiple of that at its rated voltage; u is the voltage over the rated one.
struct LoadLaw {
  struct Curve {
    double below = 1;               // up to `low`
    double ramp_z = 1, ramp_i = 0;  // up to `min`: ramp_z + ramp_i / u
    double z = 1, i = 0, p = 0;     // up to `max`: (z + i / u + p / u^2) u^exponent
    double exponent = 0;
    double above = 1;
  };
  double low = 0, min = 0, max = kInfinity;
  double cutoff = 0;            // if positive, the load fades out below it
  std::array<Curve, 2> curves;  // of the conductance and of the susceptance

  [[nodiscard]] std::array<double, 2> at(double u) const;
  [[nodiscard]] bool jumps() const;
};

struct Leg {
  int from, to;  // only `to` may be the ground
  int unit, law;
  double share;  // of the unit's power; negative for a generator
  double rated_pu;
};

// Piecewise linear. Its first and last pieces go on without end.
struct Polyline {
  std::vector<double> x, y;
};

// A generator whose output follows its voltage. The power that a row gives it is the most that it has.
struct Inverter {
  int unit;
  std::vector<int> nodes;  // it sees the mean of their voltages
  double rated_pu, rating_mva;
  Polyline volt_var, volt_watt;         // empty if not in use
  double most_supplied, most_absorbed;  // Mvar
  double no_vars_below, all_vars_from;  // MW; between them, those limits grow with the power
  double watt_base;                     // MW at 1 on `volt_watt`; 0 stands for the available power
  bool vars_of_headroom;                // 1 on `volt_var` is what the rating leaves, not the limit
  bool watts_first, holds_power_factor;
};

// What a control measures, as rows of `Circuit::sensors`.
struct Sensing {
  enum class Pick : std::uint8_t { kMean, kLargest, kSmallest };
  std::vector<int> voltages, currents;  // by phase, behind the instrument transformers
  Pick voltage_pick = Pick::kMean, current_pick = Pick::kMean;
  std::vector<std::array<int, 2>> powers;  // kV and A of each conductor, into the terminal
};

struct Regulator {
  struct Target {
    double volts, band;
    Complex compensation;
    double compensation_z;
  };
  enum class Reversal : std::uint8_t { kNever, kTurnsRound, kChangesTarget };

  Sensing sensing;
  double tap, min_tap, max_tap, tap_step;
  int most_steps;        // in one move
  double volts_per_tap;  // the sensed change for a tap ratio larger by 1
  Target forward, reverse;
  double limit_volts;  // 0 for none
  int limited_sensor;  // -1 if the limit is on the regulated voltage
  double delay;
  bool inverse_time;
  Reversal reversal;
  double reversal_kw, reversal_delay;
  double neutral_delay;  // after which it runs to neutral in reverse; NaN if it goes on regulating
};

struct CapacitorControl {
  enum class Kind : std::uint8_t { kCurrent, kVoltage, kKvar, kTime, kPowerFactor };

  Sensing sensing;
  Kind kind;
  int closed_steps, steps;
  double on, off;  // a power factor runs from 0, lagging, through 1 to 2, leading
  double on_delay, off_delay, dead_time;
  double min_volts, max_volts;   // beyond these, the voltage overrides the rest
  double first_kvar, next_kvar;  // the least for which a power factor control closes a step
};

// Nodes that no term or leg names are dead, at zero volts.
struct Circuit {
  int nodes = 0, loads = 0, units = 0, branches = 0;  // the loads are the first units
  std::vector<Term> admittance;
  std::vector<Complex> source_current;
  std::vector<Term> sources, shunts;  // the parts of `admittance` whose power is no loss
  std::vector<LoadLaw> laws;
  std::vector<Leg> legs;
  std::vector<Inverter> inverters;

  std::vector<Term> meters;  // each row is a phase current over its branch's rating
  std::vector<int> meter_branch;
  std::vector<int> phase_nodes;  // those whose voltage is judged
  std::vector<std::array<int, 3>> three_phase_buses;

  std::vector<Term> sensors;
  int sensor_count = 0;
  std::vector<Regulator> regulators;
  std::vector<CapacitorControl> capacitors;

  [[nodiscard]] int devices() const { return static_cast<int>(regulators.size() + capacitors.size()); }
};

}  // namespace gridlane::threephase
