// Several rows of one circuit, iterated together: one row in each element of the processor's vectors.
#pragma once

#include <cstdint>
#include <memory>
#include <span>

#include "gridlane/parallel/dispatch.hpp"
#include "gridlane/threephase/anchor.hpp"

namespace gridlane::threephase {

constexpr int kMostLanes = 16;

template <class T>
using ByLane = std::array<T, kMostLanes>;

struct Step {
  double size;     // the largest change of a voltage
  double gap;      // from the voltages before it to the nearest jump of a load's law
  double damping;  // the share of their way that the inverters went
};

// Nodes and branches are the circuit's, and -1 where there is none.
struct Summary {
  double min_vm, max_vm, max_loading, max_unbalance, loss;
  Complex supply;
  int min_node, max_node, max_branch;
};

// How far each voltage and current may go from where it is without added generation.
struct Room {
  struct Voltage {
    double squared, per_rise, per_fall;  // the last two are 1 / (limit^2 - squared)
  };
  struct Current {
    Complex base;
    double left;  // limit^2 - |base|^2
  };
  std::vector<Voltage> voltages;  // by position
  std::vector<Current> currents;  // by meter
};

enum class Limit : std::int8_t { kNone, kHighVoltage, kLowVoltage, kRating, kNoSolution };

// The largest share of its room that anything has used. It is nearly proportional to the added power.
struct RoomUsed {
  double share;
  Limit limit;
  int element;   // a node or a branch of the circuit
  double moved;  // the largest offset of a voltage
};

class Lanes {
 public:
  virtual ~Lanes() = default;
  [[nodiscard]] virtual int count() const = 0;

  // Takes at most `count` rows. The lanes of the bits in `warm` go on from their voltages, and then the last
  // anchor must still exist. Every lane needs `set_weights` next.
  virtual void start(const Anchor& anchor, const Demand& demand, std::span<const std::size_t> rows,
                     unsigned warm) = 0;
  virtual void set_weights(int lane, std::span<const double> weights) = 0;
  virtual void iterate(ByLane<Step>& steps) = 0;

  // All the sensors of the first lane, then those of the second, and so on.
  virtual void sense(std::span<Complex> sensors) = 0;

  // Without the devices' state, and with the voltages of the active nodes only.
  [[nodiscard]] virtual OperatingPoint point(int lane) const = 0;

  virtual void use_room(const Room& room, ByLane<RoomUsed>& used) = 0;
  virtual void summarize(ByLane<Summary>& summaries) = 0;

  // After `summarize`, into the rows that are not null: by node, by branch and by unit.
  virtual void write_voltages(const ByLane<Complex*>& rows) const = 0;
  virtual void write_loading(const ByLane<double*>& rows) = 0;
  virtual void write_powers(const ByLane<Complex*>& rows) const = 0;
};

}  // namespace gridlane::threephase

namespace gridlane {

// `columns` are those of the demand.
GRIDLANE_KERNEL(std::unique_ptr<threephase::Lanes> make_feeder_lanes(const threephase::Layout& layout,
                                                                     int columns, bool single_precision))

}  // namespace gridlane
