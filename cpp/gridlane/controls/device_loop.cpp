#include "gridlane/controls/device_loop.hpp"

namespace gridlane {
namespace {

constexpr int kMostSupports = 2;
constexpr int kMostFailedRounds = 10;

}  // namespace

Outcome DeviceLoop::settle(Outcome outcome) {
  if (!outcome.converged()) outcome = support_with_shunts(outcome);
  if (!outcome.converged()) return outcome;
  rule_.begin();
  while (failures_ < kMostFailedRounds) {
    const State before = equations_.state;
    const std::span<const Move> moves = rule_.adjust(view_, equations_.state.controls.settings);
    if (moves.empty()) break;
    outcome = try_moves(outcome, before, moves);
  }
  rule_.note_unsettled(view_, equations_.state.controls.settings, outcome);
  return outcome;
}

Outcome DeviceLoop::support_with_shunts(Outcome outcome) {
  ControlState& controls = equations_.state.controls;
  for (int round = 0; round < kMostSupports && !outcome.converged(); ++round) {
    std::vector<double> settings = controls.settings;
    if (!rule_.support(view_, settings)) break;
    outcome = newton_.better_of(outcome, [&] {
      controls = {{}, settings};
      return limits_.settle(newton_.from_best_guess());
    });
  }
  return outcome;
}

// All at once; failing that the first half, and so on. A device whose move alone fails is locked.
Outcome DeviceLoop::try_moves(Outcome outcome, const State& before, std::span<const Move> moves) {
  const std::vector<double> wanted = equations_.state.controls.settings;
  for (;; moves = moves.first(moves.size() / 2)) {
    for (const Move& move : moves) equations_.state.controls.settings[move.device] = wanted[move.device];
    equations_.prepare();
    Outcome next = limits_.settle(newton_.resume());
    outcome.iterations = next.iterations += outcome.iterations;
    if (newton_.is_operable(next)) return next;
    newton_.return_to(before);
    if (moves.size() == 1) rule_.lock(moves[0].device);
    if (++failures_ == kMostFailedRounds || moves.size() == 1) return outcome;
  }
}

void note_shunt_sources(Equations& equations) {
  const Model& model = *equations.model;
  for (std::size_t k = 0; k < model.grid->devices.size(); ++k) {
    const Device& device = model.grid->devices[k];
    if (device.generator < 0 || !model.device_on[k]) continue;
    equations.state.controls.settings[k] =
        equations.source_output(device.bus) / squared(equations.state.voltage[device.bus]);
  }
}

}  // namespace gridlane
