#include "gridlane/batch/solve_cases.hpp"

#include <algorithm>
#include <array>
#include <optional>
#include <utility>

#include "gridlane/powerflow/outputs.hpp"

namespace gridlane {
namespace {

constexpr int kHighestRank = 24;  // of a lane's change of the matrix; beyond it, new factors are cheaper

}  // namespace

class CaseSolver::Worker {
 public:
  Worker(const Engine& engine, const SolveOptions& options) : engine_(engine), options_(options) {}

  // An anchor, or any model but the engine's, may have changed since the last call.
  void forget_anchor() {
    anchor_ = nullptr;
    if (model_ != &engine_.model) model_ = nullptr;
  }

  // At most lane_count() rows.
  void solve(CaseList& list, int thread, std::size_t group, const Band& band, const CaseOutput& output) {
    use(*band.anchor);
    readings_ = list.readings(thread);
    const std::span<const std::size_t> rows = band.rows;
    const std::size_t count = rows.size();
    for (std::size_t lane = 0; lane < count; ++lane) list.read(rows[lane], *anchor_, cases_[lane]);
    std::array<Outcome, kMostLanes> outcomes;
    if (anchor_->usable()) solve_in_lanes(std::span(outcomes).first(count));
    for (int lane = 0; lane < std::ssize(rows); ++lane) {
      Solution* const solution = output.solutions.empty() ? nullptr : &output.solutions[rows[lane]];
      const bool alone = is_in_doubt(outcomes[lane], anchor_->outcome().abnormality, *model_) &&
                         solve_alone(list, lane, outcomes[lane], solution);
      if (solution && !alone) {
        State state;
        lanes_->read_state(lane, state);
        *solution = {std::move(state), *model_};
      }
      output.outcomes[rows[lane]] = outcomes[lane];
      lanes_->write_settings(lane, output.settings, rows[lane]);
    }
    if (!output.voltages.empty()) write_voltages(rows, output.voltages);
    if (!output.summaries.empty()) summarize(rows, output.summaries);
    list.judge(thread, group, rows, std::span(cases_).first(count));
  }

 private:
  void use(const Anchor& anchor) {
    if (std::exchange(anchor_, &anchor) == &anchor) return;
    if (std::exchange(model_, &anchor.model()) != &anchor.model())
      lanes_ = GRIDLANE_DISPATCH(make_lane_solver)(*model_, options_);
    if (anchor.usable()) lanes_->use(anchor);
  }

  // Of the units that hold a voltage in this case.
  [[nodiscard]] bool has_valid_set_points(const Case& given) const {
    const Model& model = given.separation.after ? *given.separation.after : *model_;
    const double* const set_points = given.scenario.gen_vm;
    if (!set_points && &model == &engine_.model) return true;
    for (int g = 0; g < engine_.grid.unit_count; ++g) {
      const double set_point = set_points ? set_points[g] : model.unit_set_point[g];
      if (set_point > 0 && set_point < kInfinity) continue;
      if (model.generator_on[g] && !model.has_fixed_q(engine_.grid.generators[g]) &&
          std::ranges::count(given.outage.generators, g) == 0)
        return false;
    }
    return true;
  }

  void solve_in_lanes(std::span<Outcome> outcomes) {
    std::array<LaneCase, kMostLanes> all;
    const auto lanes = std::span(all).first(outcomes.size());
    for (std::size_t lane = 0; lane < lanes.size(); ++lane) {
      const Case& given = cases_[lane];
      lanes[lane].scenario = given.scenario;
      lanes[lane].start = given.start;
      lanes[lane].skipped = !has_valid_set_points(given);
      if (lanes[lane].skipped || !switches_anything(given.outage)) continue;
      NetworkChange& change = changes_[lane];
      const bool fits =
          describe(anchor_->equations(), given, change) && change.jacobian.rank() <= kHighestRank;
      lanes[lane].change = fits ? &change : nullptr;
      lanes[lane].skipped = !fits;
    }
    give_all_the_same_arrays(lanes);
    lanes_->solve(lanes, outcomes);
    for (int lane = 0; readings_ && lane < std::ssize(lanes); ++lane) {
      if (outcomes[lane].converged()) lanes_->read_slack_units(lane, *readings_);
    }
  }

  void give_all_the_same_arrays(std::span<LaneCase> lanes) {
    for (const auto array : kInjectionArrays) {
      const auto has_it = [&](const LaneCase& lane) { return lane.scenario.*array != nullptr; };
      if (std::ranges::none_of(lanes, has_it) || std::ranges::all_of(lanes, has_it)) continue;
      if (own_values_.load_p.empty()) own_values_.assign(engine_.grid);
      const Scenario of_anchor = filled_from(anchor_->scenario(), own_values_.scenario());
      for (LaneCase& lane : lanes)
        lane.scenario.*array = has_it(lane) ? lane.scenario.*array : of_anchor.*array;
    }
  }

  // The one place where a case leaves the lanes. Returns whether its answer has taken the lane's place.
  bool solve_alone(const CaseList& list, int lane, Outcome& in_lane, Solution* solution) {
    const Case& given = cases_[lane];
    if (!has_valid_set_points(given)) {
      lanes_->set_solution(lane, nullptr);
      in_lane = {.status = Status::kInvalidInput};
      return true;
    }
    const PreparedModel* model = given.separation.after ? given.separation.after.get() : model_;
    std::optional<PreparedModel> changed;
    if (model == model_ && (switches_anything(given.outage) || given.scenario.gen_vm))
      model = &changed.emplace(*model_, given.outage, given.scenario.gen_vm);
    if (!solver_) solver_ = engine_.solver();
    solver_->set_case(*model, filled_from(given.scenario, anchor_->scenario()));
    const bool near = list.starts_at_anchor() && anchor_->outcome().converged();
    // A tie's outage never enters the lanes, so it starts here as it would have there.
    const Outcome outcome = solver_->solve_near(near ? &anchor_->equations().state : nullptr, options_,
                                                switches_a_tie(engine_.grid, given.outage));
    if (in_lane.converged() && !is_better(outcome, in_lane)) return false;
    lanes_->set_solution(lane, outcome.converged() ? &solver_->equations : nullptr);
    if (solution && outcome.converged()) *solution = {solver_->equations.state, *model};
    if (readings_ && outcome.converged()) {
      std::erase_if(readings_->found, [&](const Readings::Reading& earlier) { return earlier.lane == lane; });
      for (const auto& [g, p] : slack_outputs(solver_->equations))
        readings_->offer(lane, readings_->criteria->first_unit + g, p * engine_.grid.base_mva);
    }
    in_lane = outcome;
    return true;
  }

  void write_voltages(std::span<const std::size_t> rows, std::span<Complex> voltages) const {
    std::array<Complex*, kMostLanes> targets{};
    for (std::size_t lane = 0; lane < rows.size(); ++lane)
      targets[lane] = &voltages[rows[lane] * engine_.grid.bus_count];
    lanes_->write_voltages(std::span(targets).first(rows.size()));
  }

  void summarize(std::span<const std::size_t> rows, std::span<Summary> all) {
    std::array<const Outage*, kMostLanes> outages{};
    for (std::size_t lane = 0; lane < rows.size(); ++lane) outages[lane] = &cases_[lane].outage;
    std::array<Summary, kMostLanes> summaries;
    lanes_->summarize({std::span(outages).first(rows.size()), readings_},
                      std::span(summaries).first(rows.size()));
    for (std::size_t lane = 0; lane < rows.size(); ++lane) all[rows[lane]] = summaries[lane];
  }

  const Engine& engine_;
  SolveOptions options_;
  const Anchor* anchor_ = nullptr;
  const PreparedModel* model_ = nullptr;  // the anchor's, for which `lanes_` was made
  std::unique_ptr<LaneSolver> lanes_;
  Engine::Lease solver_;
  std::array<Case, kMostLanes> cases_;
  std::array<NetworkChange, kMostLanes> changes_;
  ScenarioValues own_values_;  // the network's
  Readings* readings_ = nullptr;
};

CaseSolver::CaseSolver(const Engine& engine, const SolveOptions& options)
    : engine_(engine), options_(options) {}

CaseSolver::~CaseSolver() = default;

bool CaseSolver::takes_starts() const {
  return !has_limits(options_.limits, engine_.model) && !engine_.model.has_groups() &&
         engine_.grid.load_shares.empty() && !options_.moves_devices();
}

void CaseSolver::solve_cases(CaseList& list, std::span<const Band> bands, const CaseOutput& output,
                             const Execution& execution) {
  const std::size_t width = lane_count();
  std::vector<Band> groups;
  std::vector<std::size_t> rows_before{0};
  for (const auto& [anchor, rows] : bands) {
    for (std::size_t first = 0; first < rows.size(); first += width) {
      groups.push_back({anchor, rows.subspan(first, std::min(width, rows.size() - first))});
      rows_before.push_back(rows_before.back() + groups.back().rows.size());
    }
  }
  workers_.resize(execution.threads);
  for (const auto& worker : workers_) {
    if (worker) worker->forget_anchor();
  }
  const Progress in_rows = [&](std::size_t done) {
    if (execution.progress) execution.progress(rows_before[done]);
  };
  parallel_for(groups.size(), 1, {execution.threads, in_rows},
               [&](std::size_t group, std::size_t /*end*/, int thread) {
                 if (!workers_[thread]) workers_[thread] = std::make_unique<Worker>(engine_, options_);
                 workers_[thread]->solve(list, thread, group, groups[group], output);
               });
}

}  // namespace gridlane
