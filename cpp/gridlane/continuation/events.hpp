// Events along the curve, each a function of the state that is positive until the event is due.
#pragma once

#include <cstdint>
#include <vector>

#include "gridlane/controls/reactive_limits.hpp"

namespace gridlane {

// Python's CurveEnd has the same numbers. The last three are events that do not end a curve.
enum class EventKind : std::int8_t {
  kNose,
  kLimitInduced,
  kTargetReached,
  kVoltageLimit,
  kFlowLimit,
  kFullCurve,
  kStepLimit,
  kCorrectorFailed,
  kLimitsUnsettled,
  kBaseUnsolved,
  kNoDirection,
  kUpperQLimit,
  kLowerQLimit,
  kQLimitReleased,
};

struct StopRules {
  double lambda = kInfinity;
  std::vector<double> vm_min{};  // by the file's rows, where 0 or less is none; or empty
  double loading = kInfinity;    // of the rated branches
  bool past_nose = false;        // go on down the lower branch, back to lambda = 0
};

struct Watch {
  EventKind kind;  // kUpperQLimit stands for any switch of a source
  int element;     // a source, bus or branch
};

class Watches {
 public:
  Watches(const Model& model, const StopRules& rules, ReactiveLimits limits);

  // An event is due once its function is this near zero.
  static constexpr double kTolerance = 1e-6;

  [[nodiscard]] std::size_t size() const { return watches_.size(); }
  const Watch& operator[](std::size_t k) const { return watches_[k]; }

  // At the point last evaluated.
  void measure(const Equations& equations, std::vector<double>& values) const;

 private:
  StopRules rules_;
  std::vector<Watch> watches_;
};

}  // namespace gridlane
