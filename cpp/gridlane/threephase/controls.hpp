// When regulators and capacitors move. The rules are those of OpenDSS's static control mode: after each
// solution, of the devices that want to move, those with the least delay do, and the clock stands still.
//
// A state has two numbers per device. First come the settings: each regulator's tap ratio, and then each
// capacitor's closed steps. Then come the memories: 1 for a regulator in reverse, and the seconds of a
// capacitor's dead time that are left.
#pragma once

#include <span>
#include <vector>

#include "gridlane/threephase/circuit.hpp"

namespace gridlane::threephase {

std::vector<double> stored_state(const Circuit& circuit);
bool same_state(std::span<const double> a, std::span<const double> b);

// Two per device, zero at the stored setting. A winding's tap t adds B / t + C / t^2 to the admittances, so
// they are the changes of 1 / t and 1 / t^2. A capacitor's first is the change of its closed steps.
void device_weights(const Circuit& circuit, std::span<const double> state, std::span<double> weights);

// The devices of one row.
class Controller {
 public:
  Controller(const Circuit& circuit, bool taps, bool shunts)
      : circuit_(&circuit), taps_(taps), shunts_(shunts) {}

  void begin(std::span<const double> start, double clock_s);

  // Finds what each device wants. Returns the error of the voltages, in p.u., that could not change that.
  double plan(std::span<const Complex> sensors);
  [[nodiscard]] bool is_content() const { return wishes_.empty(); }

  // Carries out the earliest wishes. False if the devices hunt.
  bool move();

  void let_pass(double seconds);

  std::vector<double> state;

 private:
  struct Wish {
    int slot;  // of the state
    double value, delay;
  };

  void plan_regulator(int device, std::span<const Complex> sensors);
  void plan_capacitor(int device, std::span<const Complex> sensors);
  void wish_tap(int device, double steps, double delay);
  bool exceeds(double value, double threshold, double scale);

  const Circuit* circuit_;
  bool taps_, shunts_;
  double hour_ = 0, margin_ = 0;
  std::vector<Wish> wishes_, waiting_;
  std::vector<double> history_;
};

}  // namespace gridlane::threephase
