#include "gridlane/outage/contingency_batch.hpp"

#include <algorithm>
#include <numeric>

#include "gridlane/batch/fitted_starts.hpp"
#include "gridlane/outage/ac_outages.hpp"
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
    std::vector<Violation> of_base, of_cells;
  };

  void take(std::size_t task, std::span<const std::size_t> rows, const Contingencies& part) {
    const std::size_t scenario = task / parts_;
    for (const std::size_t row : rows) result.cells.copy_row(scenario * outages_ + row, part, row);
    const auto of_base =
        std::span(part.violations).first(std::ranges::count(part.violations, -1, &Violation::scenario));
    for (const Violation& violation : std::span(part.violations).subspan(of_base.size()))
      violations_[task].of_cells.emplace_back(violation).scenario +=
          static_cast<std::int64_t>(scenario * outages_);
    if (task % parts_ > 0) return;
    result.base[scenario] = part.base;
    result.base_violations[scenario] = std::ssize(of_base);
    if (of_base.empty()) return;
    violations_[task].of_base.emplace_back(std::ranges::max(of_base, {}, &Violation::severity)).scenario =
        static_cast<std::int64_t>(scenario);
  }

  const ContingencyRequest& request_;
  std::size_t outages_, width_, parts_;
  std::vector<Found> violations_;  // per task
};

class ScenarioWorker {
 public:
  ScenarioWorker(const Engine& engine, const Batch& batch, const ContingencyRequest& request,
                 const Cuts& cuts, const FittedStarts& starts)
      : request_(request),
        base_(engine.model, cuts, batch, request.options),
        solver_(engine, request.options),
        starts_(starts) {}

  Contingencies solve(std::size_t scenario, const Solution* solved, std::span<const std::size_t> rows,
                      const SolutionRows& kept) {
    const Anchor& base = base_.solve(scenario, solved);
    ContingencyRequest own = request_;
    own.kept = kept;
    return solve_outages(solver_, base, base_.cuts(), own, rows, starts_.around(base),
                         {1, relay_checkpoints()});
  }

 private:
  const ContingencyRequest& request_;
  RowAnchor base_;
  CaseSolver solver_;
  const FittedStarts& starts_;
};

}  // namespace

// The scenarios are first solved side by side, as a batch. Each then becomes the anchor of its own outages,
// which so start from its voltages and controls, as they do in a single contingency analysis.
ContingencyBatch analyze_ac_batch(const Engine& engine, const Batch& batch, const ContingencyRequest& request,
                                  const Execution& execution) {
  if (batch.rows == 0) return {0, 0};
  std::vector<Outcome> outcomes(batch.rows);
  std::vector<Solution> solutions(batch.rows);
  std::vector<RowEffect> effects(batch.rows);
  const Progress none_done = [&](std::size_t /*rows*/) {
    if (execution.progress) execution.progress(0);
  };
  solve_batch(engine, batch, request.options, {execution.threads, none_done}, {outcomes, {}, {}, solutions},
              effects);
  const auto solved = [&](std::size_t row) { return outcomes[row].converged() ? &solutions[row] : nullptr; };

  const Cuts cuts(engine.model);
  RowAnchor middle(engine.model, cuts, batch, request.options);
  const Anchor& typical = middle.solve(batch.rows / 2, solved(batch.rows / 2));
  const std::vector<std::size_t> order = hardest_first(typical, middle.cuts(), request.outages);
  const auto read = [&](std::size_t row, Outage& outage) { request.outages.read(row, engine.model, outage); };
  const FittedStarts starts(engine, cuts, request.options, {batch, outcomes, solutions, {order, read}},
                            {execution.threads, none_done});
  std::vector<std::unique_ptr<ScenarioWorker>> workers(execution.threads);
  ContingencyBatch result =
      Gatherer(batch, request, kOutagesPerTask)
          .run(order, execution,
               [&](std::size_t row, std::span<const std::size_t> outages, const SolutionRows& kept,
                   int worker) {
                 if (!workers[worker])
                   workers[worker] = std::make_unique<ScenarioWorker>(engine, batch, request, cuts, starts);
                 return workers[worker]->solve(row, solved(row), outages, kept);
               });
  result.base = std::move(outcomes);
  result.base_effects = std::move(effects);
  return result;
}

ContingencyBatch analyze_dc_batch(const Engine& engine, const Batch& batch, const ContingencyRequest& request,
                                  const Execution& execution) {
  std::vector<std::size_t> all(request.outages.size());
  std::iota(all.begin(), all.end(), 0);
  std::vector<RowEffect> effects(batch.rows);
  ContingencyBatch result =
      Gatherer(batch, request, all.size())
          .run(all, execution,
               [&](std::size_t row, std::span<const std::size_t> /*all*/, const SolutionRows& kept,
                   int /*worker*/) {
                 const auto own = batch.switches() ? batch.model(row, engine.model) : nullptr;
                 const Model& model = own ? *own : engine.model;
                 effects[row] = row_effect(model, batch.scenario(row));
                 ContingencyRequest of_row = request;
                 of_row.kept = kept;
                 return analyze_dc(model, of_row, {1, relay_checkpoints()}, batch.scenario(row));
               });
  result.base_effects = std::move(effects);
  return result;
}

}  // namespace gridlane
