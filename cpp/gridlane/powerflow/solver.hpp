// The robust solver for one scenario: starts, damped Newton, and reactive limits.
#pragma once

#include <cstdint>
#include <memory>
#include <mutex>
#include <optional>
#include <span>
#include <vector>

#include "gridlane/powerflow/limits.hpp"
#include "gridlane/powerflow/start.hpp"

namespace gridlane {

// Python's Status has the same numbers.
enum class Status : std::int8_t {
  kSolved,
  kSolvedToRounding,
  kDiverged,
  kIterationLimit,
  kSingular,
  kLimitsUnsettled,
  kNoSource,
  kInvalidInput,
};

struct Verdict {
  Status status = Status::kDiverged;
  int iterations = 0;
  double mismatch = kNaN;
  bool in_lanes = false;

  [[nodiscard]] bool converged() const { return status <= Status::kSolvedToRounding; }
};

struct SolveOptions {
  double tolerance = 1e-8;
  int max_iterations = 60;  // for one start, or one round of limits
  ReactiveLimits limits = ReactiveLimits::kIgnored;
};

enum class Start : std::uint8_t { kAuto, kStored, kFlat };

constexpr double kLowVoltage = 0.5;  // a solution below this is likely the unstable one

// A solve ends once the next step would move no voltage by more than this many times the tolerance.
constexpr double kStepPerTolerance = 5;

// A model, with the parts of its starts that are worth keeping. Safe to share between threads.
class PreparedModel : public Model {
 public:
  using Model::Model;

  [[nodiscard]] const LinearStart& linear_start() const;
  [[nodiscard]] const std::vector<Complex>& stored() const;
  [[nodiscard]] bool stored_is_promising() const;

 private:
  mutable std::once_flag linear_start_made_, stored_made_, stored_judged_;
  mutable bool stored_is_promising_ = false;
  mutable std::optional<LinearStart> linear_start_;
  mutable std::vector<Complex> stored_;
};

// One thread's workspace. After a solve, `equations` is evaluated at the solution or at the best point found.
class Solver {
 public:
  explicit Solver(const PreparedModel& model) : equations(model), model_(&model) {}

  // `model` must be of the same grid.
  void pose(const PreparedModel& model, const Scenario& scenario = {});

  Verdict solve(Start start, const SolveOptions& options);

  // From these voltages, with no source at a limit.
  Verdict solve_from(std::span<const Complex> voltage, const SolveOptions& options);

  // From the voltages of a similar network, if there are any, and failing that from a flat start.
  Verdict solve_near(std::span<const Complex> voltage, const SolveOptions& options);

  Equations equations;

 private:
  [[nodiscard]] std::optional<Verdict> refusal() const;
  void reset_controls();
  Verdict from_stored(const SolveOptions& options);
  Verdict from_flat(const SolveOptions& options);
  template <class Attempt>
  Verdict better_of(Verdict first, const Attempt& attempt);
  Verdict from_present_limits(const SolveOptions& options);
  Verdict limit_or_start_limited(const SolveOptions& options, Verdict unlimited);
  [[nodiscard]] bool is_operable(const Verdict& verdict) const;
  Verdict rescue_remote_sources(const SolveOptions& options, Verdict verdict);
  Verdict newton(const SolveOptions& options);
  Verdict iterate(const SolveOptions& options, Mismatch mismatch, int iterations);
  void find_step(bool fresh_factors);
  Verdict enforce_limits(const SolveOptions& options, Verdict verdict);
  [[nodiscard]] double lowest_voltage() const;
  [[nodiscard]] bool settled(const Mismatch& mismatch, const SolveOptions& options) const;

  // Moves along `step_` if that lowers the mismatch enough, and otherwise stays.
  bool try_step(double length, double contraction, double tolerance, Mismatch& mismatch);

  const PreparedModel* model_;
  std::vector<Pair> step_;
  std::vector<Complex> factored_at_;
  double next_step_ = 0;  // an estimate of its size, near the solution
  State before_step_;
};

}  // namespace gridlane
