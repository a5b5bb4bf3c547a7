// Starting voltages.
#pragma once

#include <mutex>
#include <optional>
#include <vector>

#include "gridlane/linalg/block_lu.hpp"
#include "gridlane/powerflow/equations.hpp"

namespace gridlane {

enum class Start : std::uint8_t { kAuto, kStored, kFlat };

// The power flow linearised in u = ln V about zero current: a branch with series admittance y and complex
// ratio t takes conj(y (u_from - ln t - u_to)). Unlike a flat start it follows taps and phase shifts of any
// size, and unlike the DC model it suits resistive feeders. Its matrix depends on the branches alone.
class LinearStart {
 public:
  explicit LinearStart(const Model& model);

  [[nodiscard]] bool regular() const { return regular_; }

  // Sets the voltages, and the imbalance that each slack group shares.
  void estimate(const Injections& injections, std::vector<Pair>& work, State& state) const;

  // A step from the point last evaluated. Returns whether it leaves part of the imbalance for later.
  bool correct(const Equations& equations, std::vector<Pair>& step) const;

 private:
  const Model* model_;
  std::vector<Complex> idle_power_;  // what each bus supplies at u = 0
  BlockLU lu_;
  bool regular_;
};

// Whether the file's voltages say more than a flat start does.
bool has_stored_solution(const Model& model);

std::vector<Complex> stored_voltages(const Model& model);
std::vector<Complex> flat_voltages(const Model& model);

// Turns each island so that its reference has the file's angle. A voltage that is zero or not finite
// becomes 1.
void turn_to_references(const Model& model, std::vector<Complex>& voltage);

// Gives references their angles, and the sources that hold their own bus its set-point. `limits` may be
// empty.
void hold_given_values(const Model& model, std::span<const Limit> limits, std::vector<Complex>& voltage);

// A model, with the parts of its starts that are worth keeping. Safe to share between threads.
class PreparedModel : public Model {
 public:
  using Model::Model;

  [[nodiscard]] const LinearStart& linear_start() const;
  [[nodiscard]] const std::vector<Complex>& stored() const;
  [[nodiscard]] bool prefers_stored(Start start) const {
    return start == Start::kStored || (start == Start::kAuto && stored_is_promising());
  }

 private:
  [[nodiscard]] bool stored_is_promising() const;

  mutable std::once_flag linear_start_made_, stored_made_, stored_judged_;
  mutable bool stored_is_promising_ = false;
  mutable std::optional<LinearStart> linear_start_;
  mutable std::vector<Complex> stored_;
};

}  // namespace gridlane
