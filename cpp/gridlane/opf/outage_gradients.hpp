// How a flow, a voltage or a unit's output after an outage depends on the dispatch before it.
//
// After the outage the power-flow equations S(x) = p hold, with the shared slack and the remote regulation of
// the study. For a watched quantity F(x), one transposed solve J' a = dF/dx gives dF/dp = a. The equation of
// a held magnitude says that it equals its set-point, so there a is the gradient by that set-point.
#pragma once

#include <cstdint>
#include <span>

#include "gridlane/network/model.hpp"
#include "gridlane/outage/effect.hpp"
#include "gridlane/parallel/threads.hpp"

namespace gridlane::opf {

// At the ends that a rating judges, the quantity is S, or S / |V| if the rating is a current.
enum class Quantity : std::uint8_t {
  kHeavierEnd,
  kLighterEnd,
  kMagnitude,
  kUnitOutput,
  kFromPower,
  kToPower
};

struct Watched {
  std::int64_t outage;  // equal ones must be neighbours
  Quantity quantity;
  std::int64_t element;  // the row in the file of the branch, the bus or the generator
  Complex weight;        // F = Re(conj(weight) quantity)
};

struct OutageQuery {
  OutageList outages;
  std::span<const Complex> voltages;  // the solution after each, in the file's order
  std::span<const double> settings;   // of the grid's devices after each; empty for the stored ones
  std::span<const Watched> watched;
  // The controls by which gradients are wanted: the set-point at each bus (a row in the file), then the P of
  // each generator, then the Q of each that holds no voltage.
  std::span<const std::int64_t> set_points, active, reactive;
  bool dc, p_limits;

  [[nodiscard]] std::size_t controls() const { return set_points.size() + active.size() + reactive.size(); }
};

// Values are NaN after an outage without a regular solution, at a dead bus, and for a unit that takes up no
// imbalance.
struct OutageGradients {
  std::span<Complex> values;        // per watched quantity
  std::span<bool> at_to_end;        // per watched quantity: whether it is a branch's at that end
  std::span<double> by_control;     // (watched, controls)
  std::span<Complex> by_injection;  // (outages, buses): of the sum of an outage's F, by P and Q; may be empty
};

void outage_gradients(const Model& intact, const OutageQuery& query, const Execution& execution,
                      const OutageGradients& result);

}  // namespace gridlane::opf
