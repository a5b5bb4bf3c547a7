// The DC power flow, with MATPOWER's conventions: a branch carries (angle across - shift) / (x tap).
#pragma once

#include <span>
#include <vector>

#include "gridlane/linalg/block_lu.hpp"
#include "gridlane/powerflow/injections.hpp"
#include "gridlane/powerflow/outcome.hpp"

namespace gridlane {

// A branch without reactance has no DC model; it counts as a switch.
inline double dc_susceptance(const Branch& branch) {
  return 1 / (branch.tap * (branch.reactance == 0 ? kSwitchReactance : branch.reactance));
}

inline double dc_flow(const Branch& branch, std::span<const double> angles) {
  return dc_susceptance(branch) * (angles[branch.from] - angles[branch.to] - branch.shift);
}

// The susceptance matrix stands in both halves of the blocks, so a solve takes two right-hand sides.
class DcSystem {
 public:
  explicit DcSystem(const Model& model, const Scenario& scenario = {});

  [[nodiscard]] bool regular() const { return regular_; }
  [[nodiscard]] Status status() const;
  [[nodiscard]] const BlockLU& lu() const { return lu_; }
  [[nodiscard]] const Injections& given() const { return given_; }

  // The scenario's, less shunt losses, with each slack group's imbalance shared out.
  [[nodiscard]] std::vector<double> injections() const;

  // For the first half of a solve: the injections with the shifters' part, and the references' angles.
  [[nodiscard]] std::vector<Pair> right_hand_side() const;

  // In radians; NaN on dead buses.
  [[nodiscard]] std::vector<double> angles() const;

  // Per generator: its schedule, and its part of what its island lacks at these angles.
  [[nodiscard]] std::vector<double> outputs(std::span<const double> angles) const;

  // The change of a branch's flow per unit injected at each bus and taken out by the slack.
  [[nodiscard]] std::vector<double> transfer_factors(int branch) const;

  // The change of the angles per unit injected at one bus and taken out at another, or by the slack (-1).
  [[nodiscard]] std::vector<Pair> transfer(int from, int to) const;

 private:
  const Model* model_;
  Injections given_;
  BlockLU lu_;
  bool regular_;
};

}  // namespace gridlane
