#include "gridlane/outage/ac_worker.hpp"

#include <algorithm>
#include <cmath>

#include "gridlane/outage/network_change.hpp"
#include "gridlane/powerflow/outputs.hpp"

namespace gridlane {
namespace {

constexpr int kHighestRank = 24;

}  // namespace

BaseCase::BaseCase(const Anchor& base) {
  const Equations& solved = base.equations();
  const Model& model = *solved.model;
  const Grid& grid = *model.grid;
  vm.assign(grid.size(), kNaN);
  flows.assign(grid.branches.size(), kNaN);
  loadings = flows;
  const bool converged = base.outcome().converged();
  outputs = converged ? active_outputs(solved) : scheduled_outputs(solved.injections);
  if (!converged) return;
  const std::vector<Complex>& voltage = solved.state.voltage;
  for (int bus = 0; bus < grid.size(); ++bus) {
    if (model.live(bus)) vm[bus] = std::sqrt(squared(voltage[bus]));
  }
  for (std::size_t k = 0; k < flows.size(); ++k) {
    if (!model.branch_on[k]) continue;
    const Branch& branch = grid.branches[k];
    const auto [from, to] = branch_flow(branch, voltage[branch.from], voltage[branch.to]);
    flows[k] = std::sqrt(std::max(squared(from), squared(to)));
    loadings[k] = flows[k] / branch.rating;
  }
}

OutageBook open_book(const Anchor& base, BaseCase figures, const Cuts& cuts,
                     const ContingencyRequest& request) {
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

void AcWorker::solve(std::size_t group, std::span<const std::size_t> rows, std::span<Complex> voltages) {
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
    if (!voltages.empty()) targets[lane] = &voltages[rows[lane] * engine_.grid.bus_count];
  }
  if (!voltages.empty()) lanes_->write_voltages(std::span(targets).first(count));
}

Outcome AcWorker::solve_alone(const Outage& outage, int lane) {
  const PreparedModel model(engine_.model, outage);
  if (!solver_) solver_ = engine_.solver();
  solver_->set_case(model, scenario_);
  const State& base = base_->equations().state;
  const Outcome outcome =
      solver_->solve_near(base_->outcome().converged() ? base.voltage : std::span<const Complex>{}, options_);
  const std::span<const Complex> voltage = solver_->equations.state.voltage;
  lanes_->set_voltages(lane, model, voltage.first(outcome.converged() ? voltage.size() : 0));
  return outcome;
}

}  // namespace gridlane
