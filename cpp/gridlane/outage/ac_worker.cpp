#include "gridlane/outage/ac_worker.hpp"

#include <algorithm>
#include <cmath>

#include "gridlane/outage/network_change.hpp"
#include "gridlane/powerflow/outputs.hpp"

namespace gridlane {
namespace {

constexpr int kHighestRank = 24;

// What outages are judged against. NaN is unknown.
struct BaseCase {
  explicit BaseCase(const Anchor& base);

  std::vector<double> vm, loadings;
  std::vector<double> outputs;  // per generator
};

BaseCase::BaseCase(const Anchor& base) {
  const Equations& solved = base.equations();
  const Model& model = *solved.model;
  const Grid& grid = *model.grid;
  vm.assign(grid.size(), kNaN);
  loadings.assign(grid.branches.size(), kNaN);
  const bool converged = base.outcome().converged();
  outputs = converged ? active_outputs(solved) : scheduled_outputs(solved.injections);
  if (!converged) return;
  const std::vector<Complex>& voltage = solved.state.voltage;
  for (int bus = 0; bus < grid.size(); ++bus) {
    if (model.live(bus)) vm[bus] = std::sqrt(squared(voltage[bus]));
  }
  for (std::size_t k = 0; k < loadings.size(); ++k) {
    if (!model.branch_on[k]) continue;
    const Branch branch = solved.branch(static_cast<int>(k));
    loadings[k] = loading_of(branch, voltage[branch.from], voltage[branch.to]);
  }
}

}  // namespace

OutageBook open_book(const Anchor& base, const Cuts& cuts, const ContingencyRequest& request) {
  BaseCase figures(base);
  return {cuts,
          request.outages,
          base.outcome(),
          base.equations().injections.load,
          std::move(figures.outputs),
          {*cuts.model().grid, std::move(figures.vm), std::move(figures.loadings), request.most_violations}};
}

AcWorker::AcWorker(const Engine& engine, const SolveOptions& options)
    : engine_(engine),
      options_(options),
      lanes_(GRIDLANE_DISPATCH(make_lane_solver)(engine.model, options)) {}

void AcWorker::use(const Anchor& base, const Scenario& scenario, OutageBook& book) {
  base_ = &base;
  scenario_ = scenario;
  book_ = &book;
  if (base.usable()) lanes_->use(base);
}

void AcWorker::solve(std::size_t group, std::span<const std::size_t> rows, const SolutionRows& kept) {
  const std::size_t count = rows.size();
  std::array<const Outage*, kMostLanes> outages{};
  std::array<LaneCase, kMostLanes> cases;
  for (std::size_t lane = 0; lane < count; ++lane) {
    outages[lane] = &outages_[lane];
    book_->open(rows[lane], outages_[lane], separation_);
    const bool fits = base_->usable() &&
                      describe(base_->equations(), outages_[lane], separation_, changes_[lane]) &&
                      changes_[lane].jacobian.rank() <= kHighestRank;
    cases[lane] = {{}, fits ? &changes_[lane] : nullptr, !fits};
  }
  std::array<Outcome, kMostLanes> outcomes;
  if (base_->usable()) lanes_->solve(std::span(cases).first(count), std::span(outcomes).first(count));
  for (std::size_t lane = 0; lane < count; ++lane) {
    if (!outcomes[lane].converged()) outcomes[lane] = solve_alone(outages_[lane], static_cast<int>(lane));
  }

  std::array<Summary, kMostLanes> summaries;
  violations_.clear();
  lanes_->summarize({std::span(outages).first(count), &book_->rules.thresholds(), &violations_},
                    std::span(summaries).first(count));
  book_->note_violations(group, violations_, rows);
  std::array<Complex*, kMostLanes> targets{};
  for (std::size_t lane = 0; lane < count; ++lane) {
    book_->result.outcomes[rows[lane]] = outcomes[lane];
    book_->result.summaries[rows[lane]] = summaries[lane];
    lanes_->write_settings(static_cast<int>(lane), kept.settings, rows[lane]);
    if (!kept.voltages.empty()) targets[lane] = &kept.voltages[rows[lane] * engine_.grid.bus_count];
  }
  if (!kept.voltages.empty()) lanes_->write_voltages(std::span(targets).first(count));
}

Outcome AcWorker::solve_alone(const Outage& outage, int lane) {
  const PreparedModel model(engine_.model, outage);
  if (!solver_) solver_ = engine_.solver();
  solver_->set_case(model, scenario_);
  const Outcome outcome =
      solver_->solve_near(base_->outcome().converged() ? &base_->equations().state : nullptr, options_);
  lanes_->set_solution(lane, outcome.converged() ? &solver_->equations : nullptr);
  return outcome;
}

}  // namespace gridlane
