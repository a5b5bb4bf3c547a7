// AC outages: in the lanes on the base case's factors, and in the robust solver where those do not serve.
#include <algorithm>
#include <array>
#include <cmath>

#include "gridlane/outage/contingency.hpp"
#include "gridlane/outage/order.hpp"
#include "gridlane/powerflow/outputs.hpp"

namespace gridlane {
namespace {

constexpr int kHighestRank = 24;

// Lanes share set-points and reactive ranges, so they cannot take an outage that changes one.
bool changes_a_source(const Model& model, const Outage& outage, const SolveOptions& options) {
  return std::ranges::any_of(outage.generators, [&](int g) {
    const Generator& lost = model.grid->generators[g];
    const auto disagrees = [&](const Generator& other) {
      return other.bus == lost.bus && other.in_service && other.set_point != lost.set_point;
    };
    return !has_fixed_q(model, lost) && (options.limits != ReactiveLimits::kIgnored ||
                                         std::ranges::any_of(model.grid->generators, disagrees));
  });
}

class AcWorker {
 public:
  AcWorker(const Engine& engine, const Anchor& base, const ContingencyRequest& request, OutageBook& book)
      : engine_(engine),
        base_(base),
        request_(request),
        book_(book),
        lanes_(GRIDLANE_DISPATCH(make_lane_solver)(engine.model, request.options)) {}

  void solve(std::size_t group, std::span<const std::size_t> rows) {
    const std::size_t count = rows.size();
    std::array<const Outage*, kMostLanes> outages{};
    std::array<const Disturbance*, kMostLanes> disturbances{};
    for (std::size_t lane = 0; lane < count; ++lane) {
      outages[lane] = &outages_[lane];
      book_.open(rows[lane], outages_[lane], separation_);
      if (!base_.usable() || separation_.moves_reference ||
          changes_a_source(engine_.model, outages_[lane], request_.options))
        continue;
      describe(base_.equations(), outages_[lane], separation_, disturbances_[lane]);
      if (disturbances_[lane].jacobian.rank() <= kHighestRank) disturbances[lane] = &disturbances_[lane];
    }
    std::array<Verdict, kMostLanes> verdicts;
    if (base_.usable())
      lanes_->solve(base_, std::span(disturbances).first(count), std::span(verdicts).first(count));
    for (std::size_t lane = 0; lane < count; ++lane) {
      if (!verdicts[lane].converged()) verdicts[lane] = solve_alone(outages_[lane], static_cast<int>(lane));
    }

    std::array<Summary, kMostLanes> summaries;
    violations_.clear();
    lanes_->summarize({std::span(outages).first(count), &book_.rules.thresholds(), &violations_},
                      std::span(summaries).first(count));
    book_.note_violations(group, violations_, rows);
    std::array<Complex*, kMostLanes> targets{};
    for (std::size_t lane = 0; lane < count; ++lane) {
      book_.result.verdicts[rows[lane]] = verdicts[lane];
      book_.result.summaries[rows[lane]] = summaries[lane];
      if (!request_.voltages.empty()) targets[lane] = &request_.voltages[rows[lane] * engine_.grid.size()];
    }
    if (!request_.voltages.empty()) lanes_->write_voltages(std::span(targets).first(count));
  }

 private:
  Verdict solve_alone(const Outage& outage, int lane) {
    const PreparedModel model(engine_.model, outage);
    if (!solver_) solver_ = engine_.solver();
    solver_->pose(model);
    const State& base = base_.equations().state;
    const Verdict verdict = solver_->solve_near(
        base_.verdict().converged() ? base.voltage : std::span<const Complex>{}, request_.options);
    const std::span<const Complex> voltage = solver_->equations.state.voltage;
    lanes_->set_voltages(lane, model, voltage.first(verdict.converged() ? voltage.size() : 0));
    return verdict;
  }

  const Engine& engine_;
  const Anchor& base_;
  const ContingencyRequest& request_;
  OutageBook& book_;
  std::unique_ptr<LaneSolver> lanes_;
  Engine::Lease solver_;
  std::array<Outage, kMostLanes> outages_;
  std::array<Disturbance, kMostLanes> disturbances_;
  Separation separation_;
  std::vector<Violation> violations_;
};

}  // namespace

Contingencies analyze_ac(const Engine& engine, const ContingencyRequest& request,
                         const Execution& execution) {
  const Grid& grid = engine.grid;
  const Anchor base(engine.model, {}, request.options);
  std::vector<double> vm(grid.size(), kNaN);
  std::vector<double> flows(grid.branches.size(), kNaN);
  std::vector<double> outputs;
  if (base.verdict().converged()) {
    const std::vector<Complex>& voltage = base.equations().state.voltage;
    for (int bus = 0; bus < grid.size(); ++bus) {
      if (engine.model.live(bus)) vm[bus] = std::sqrt(squared(voltage[bus]));
    }
    for (std::size_t k = 0; k < flows.size(); ++k) {
      if (!engine.model.branch_on[k]) continue;
      const auto [from, to] =
          branch_flow(grid.branches[k], voltage[grid.branches[k].from], voltage[grid.branches[k].to]);
      flows[k] = std::sqrt(std::max(squared(from), squared(to)));
    }
    for (const Complex output : generator_outputs(base.equations())) outputs.push_back(output.real());
  } else {
    outputs = scheduled_outputs(engine.model);
  }
  std::vector<double> loadings = flows;
  for (std::size_t k = 0; k < flows.size(); ++k) loadings[k] /= grid.branches[k].rating;

  OutageBook book(engine.model, request.outages, std::move(outputs),
                  {grid, std::move(vm), std::move(loadings), request.most_violations});
  book.result.base = base.verdict();
  const std::vector<std::size_t> order = hardest_first(base, book.cuts, request.outages, flows);
  std::vector<std::unique_ptr<AcWorker>> workers(execution.threads);
  const std::size_t width = lane_count();
  parallel_for(order.size(), width, execution, [&](std::size_t begin, std::size_t end, int worker) {
    if (!workers[worker]) workers[worker] = std::make_unique<AcWorker>(engine, base, request, book);
    workers[worker]->solve(begin / width, std::span(order).subspan(begin, end - begin));
  });
  return book.close();
}

}  // namespace gridlane
