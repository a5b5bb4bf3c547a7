// Continuation power flow: from a solved point along a direction, to the nose or another end.
#pragma once

#include <functional>
#include <vector>

#include "gridlane/continuation/events.hpp"
#include "gridlane/continuation/path.hpp"
#include "gridlane/controls/solver.hpp"

namespace gridlane {

struct TraceOptions {
  SolveOptions solve;
  StopRules stop;
  double longest_step = 0.2;
  int max_steps = 500;  // not counting those that only close in on an event
  bool keep_curve = true;
};

struct CurvePoint {
  double lambda, lambda_rate;
  std::vector<Complex> voltage;
  std::vector<double> settings;
  std::vector<Pair> tangent;  // per bus: radians and p.u. per unit of step
};

struct Event {
  double lambda;
  EventKind kind;
  int element;  // a bus or branch as a row of the file, or -1
};

struct Curve {
  std::vector<CurvePoint> points;  // without `keep_curve`, only the peak
  std::vector<Event> events;
  EventKind end = EventKind::kBaseUnsolved;
  int peak = -1;  // the point of highest lambda
};

// The solver must have solved its case, which is that at lambda = 0. `tick` is called at every step and may
// throw to cancel.
Curve trace(Solver& solver, const Injections& direction, const TraceOptions& options,
            const std::function<void(int)>& tick);

}  // namespace gridlane
