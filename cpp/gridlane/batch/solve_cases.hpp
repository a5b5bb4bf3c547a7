// The one loop behind batches, outages and their product. Cases go through the lanes in groups, on an
// anchor's factors, and those that the lanes cannot solve go to the single solver.
#pragma once

#include <cstddef>
#include <memory>
#include <span>
#include <vector>

#include "gridlane/cases/case.hpp"
#include "gridlane/cases/solution.hpp"
#include "gridlane/controls/engine.hpp"
#include "gridlane/lanes/lane_solver.hpp"
#include "gridlane/parallel/threads.hpp"

namespace gridlane {

// Numbered cases. Several threads call it at once, but never about the same row.
class CaseList {
 public:
  virtual ~CaseList() = default;

  // `into` holds an earlier case of this list, whose memory may be used again.
  virtual void read(std::size_t row, const Anchor& anchor, Case& into) = 0;

  // Whether the single solver starts from the anchor's solution. If not, it starts as a power flow does.
  [[nodiscard]] virtual bool starts_at_anchor() const { return false; }

  // A list that judges gives each thread its readings, and is called when those of a group are taken.
  virtual Readings* readings(int /*thread*/) { return nullptr; }
  virtual void judge(int /*thread*/, std::size_t /*group*/, std::span<const std::size_t> /*rows*/,
                     std::span<const Case> /*cases*/) {}
};

// Rows of a list that share an anchor. If that is not usable, the single solver takes them all.
struct Band {
  const Anchor* anchor;
  std::span<const std::size_t> rows;
};

// One entry per row of the list. All but the first may be left empty.
struct CaseOutput {
  std::span<Outcome> outcomes;
  std::span<Summary> summaries{};
  std::span<Complex> voltages{};    // a row of buses each
  std::span<Solution> solutions{};  // of the rows that have one
  std::span<double> settings{};     // a row of devices each
};

// Keeps each thread's workspace from one call to the next.
class CaseSolver {
 public:
  CaseSolver(const Engine& engine, const SolveOptions& options);
  ~CaseSolver();

  // A start has voltages alone, and so is of no use where controls may move.
  [[nodiscard]] bool takes_starts() const;

  // Progress counts rows. The groups, and so the answers, do not depend on the number of threads.
  void solve_cases(CaseList& list, std::span<const Band> bands, const CaseOutput& output,
                   const Execution& execution);

 private:
  class Worker;

  const Engine& engine_;
  SolveOptions options_;
  std::vector<std::unique_ptr<Worker>> workers_;
};

}  // namespace gridlane
