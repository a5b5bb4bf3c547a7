#include "gridlane/outage/contingency_batch.hpp"

#include <algorithm>
#include <numeric>

#include "gridlane/outage/ac_worker.hpp"
#include "gridlane/outage/order.hpp"

namespace gridlane {
namespace {

constexpr std::size_t kOutagesPerTask = 512;  // so that a few scenarios still keep many threads busy

// Runs the tasks, each some outages of one scenario, and gathers what they find.
class Gatherer {
 public:
  Gatherer(const Batch& batch, const ContingencyRequest& request, std::size_t outages_per_task)
      : result(batch.rows, request.outages.size()),
        request_(request),
        outages_(request.outages.size()),
        width_(std::max<std::size_t>(outages_per_task, 1)),
        parts_(std::max<std::size_t>((outages_ + width_ - 1) / width_, 1)),
        violations_(batch.rows * parts_) {}

  // analyze(scenario, rows of the list of outages, that scenario's SolutionRows, worker) gives Contingencies.
  template <class Analyze>
  ContingencyBatch run(std::span<const std::size_t> order, const Execution& execution,
                       const Analyze& analyze) {
    const Progress in_cells = [&](std::size_t tasks) {
      if (execution.progress) execution.progress(tasks / parts_ * outages_ + tasks % parts_ * width_);
    };
    parallel_for(
        violations_.size(), 1, {execution.threads, in_cells},
        [&](std::size_t task, std::size_t /*end*/, int worker) {
          const std::size_t scenario = task / parts_;
          const std::size_t first = task % parts_ * width_;
          const auto rows = order.subspan(first, std::min(width_, outages_ - first));
          const auto own = [&](auto all) {
            return all.subspan(scenario * (all.size() / result.base.size()), all.size() / result.base.size());
          };
          take(task, rows,
               analyze(scenario, rows, SolutionRows{own(request_.kept.voltages), own(request_.kept.settings)},
                       worker));
        });
    for (const Found& found : violations_) {
      result.worst_of_base.insert(result.worst_of_base.end(), found.of_base.begin(), found.of_base.end());
      result.cells.violations.insert(result.cells.violations.end(), found.of_cells.begin(),
                                     found.of_cells.end());
    }
    return std::move(result);
  }

  ContingencyBatch result;

 private:
  struct Found {
    std::vector<RankedViolation> of_base, of_cells;
  };

  void take(std::size_t task, std::span<const std::size_t> rows, const Contingencies& part) {
    const std::size_t scenario = task / parts_;
    for (const std::size_t row : rows) result.cells.copy_row(scenario * outages_ + row, part, row);
    const auto of_base =
        std::span(part.violations).first(std::ranges::count(part.violations, -1, &RankedViolation::scenario));
    for (const RankedViolation& violation : std::span(part.violations).subspan(of_base.size()))
      violations_[task].of_cells.emplace_back(violation).scenario +=
          static_cast<std::int64_t>(scenario * outages_);
    if (task % parts_ > 0) return;
    result.base[scenario] = part.base;
    result.base_violations[scenario] = std::ssize(of_base);
    if (of_base.empty()) return;
    violations_[task]
        .of_base.emplace_back(std::ranges::max(of_base, {}, &RankedViolation::severity))
        .scenario = static_cast<std::int64_t>(scenario);
  }

  const ContingencyRequest& request_;
  std::size_t outages_, width_, parts_;
  std::vector<Found> violations_;  // per task
};

class ScenarioWorker {
 public:
  ScenarioWorker(const Engine& engine, const ContingencyRequest& request, const Cuts& cuts)
      : request_(request),
        cuts_(cuts),
        base_(engine.model, request.options.with_devices_locked()),
        outages_(engine, request.options) {}

  Contingencies solve(const Scenario& scenario, const State* solved, std::span<const std::size_t> rows,
                      const SolutionRows& kept) {
    base_.solve(scenario, solved);
    OutageBook book = open_book(base_, cuts_, request_);
    outages_.use(base_, scenario, book);
    const std::size_t width = lane_count();
    for (std::size_t first = 0; first < rows.size(); first += width) {
      checkpoint();
      outages_.solve(first / width, rows.subspan(first, std::min(width, rows.size() - first)), kept);
    }
    return book.close();
  }

 private:
  const ContingencyRequest& request_;
  const Cuts& cuts_;
  Anchor base_;
  AcWorker outages_;
};

}  // namespace

// The scenarios are first solved side by side, as a batch. Each then becomes the anchor of its own outages,
// which so start from its voltages and controls, as they do in a single contingency analysis.
ContingencyBatch analyze_ac_batch(const Engine& engine, const Batch& batch, const ContingencyRequest& request,
                                  const Execution& execution) {
  if (batch.rows == 0) return {0, 0};
  std::vector<Outcome> outcomes(batch.rows);
  std::vector<State> states(batch.rows);
  const Progress none_done = [&](std::size_t /*rows*/) {
    if (execution.progress) execution.progress(0);
  };
  solve_batch(engine, batch, request.options, {execution.threads, none_done}, {outcomes, {}, {}, states});
  const auto solved = [&](std::size_t row) { return outcomes[row].converged() ? &states[row] : nullptr; };

  const Cuts cuts(engine.model);
  Anchor typical(engine.model, request.options.with_devices_locked());
  typical.solve(batch.scenario(batch.rows / 2), solved(batch.rows / 2));
  std::vector<std::unique_ptr<ScenarioWorker>> workers(execution.threads);
  ContingencyBatch result =
      Gatherer(batch, request, kOutagesPerTask)
          .run(hardest_first(typical, cuts, request.outages), execution,
               [&](std::size_t row, std::span<const std::size_t> outages, const SolutionRows& kept,
                   int worker) {
                 if (!workers[worker])
                   workers[worker] = std::make_unique<ScenarioWorker>(engine, request, cuts);
                 return workers[worker]->solve(batch.scenario(row), solved(row), outages, kept);
               });
  result.base = std::move(outcomes);
  return result;
}

ContingencyBatch analyze_dc_batch(const Engine& engine, const Batch& batch, const ContingencyRequest& request,
                                  const Execution& execution) {
  std::vector<std::size_t> all(request.outages.size());
  std::iota(all.begin(), all.end(), 0);
  return Gatherer(batch, request, all.size())
      .run(all, execution,
           [&](std::size_t row, std::span<const std::size_t> /*all*/, const SolutionRows& kept,
               int /*worker*/) {
             return analyze_dc(engine, {request.outages, request.options, request.most_violations, kept},
                               {1, relay_checkpoints()}, batch.scenario(row));
           });
}

}  // namespace gridlane
