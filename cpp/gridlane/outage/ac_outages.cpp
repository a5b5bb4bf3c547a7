#include "gridlane/outage/ac_outages.hpp"

#include <cmath>

#include "gridlane/outage/order.hpp"
#include "gridlane/outage/summed_starts.hpp"
#include "gridlane/powerflow/outputs.hpp"

namespace gridlane {
namespace {

BaseCase ac_base_case(const Anchor& anchor, const Criteria& criteria) {
  BaseCase base(criteria, anchor.outcome(), anchor.scenario());
  const Equations& solved = anchor.equations();
  if (!base.outcome.converged()) {
    base.outputs = scheduled_outputs(solved.injections);
    return base;
  }
  base.outputs = active_outputs(solved);
  base.slack_units = slack_outputs(solved);
  const Model& model = *solved.model;
  const std::vector<Complex>& voltage = solved.state.voltage;
  for (int bus = 0; bus < model.size(); ++bus) {
    if (model.live(bus)) base.values[bus] = std::sqrt(squared(voltage[bus]));
  }
  for (int k = 0; k < std::ssize(model.branch_on); ++k) {
    if (!model.branch_on[k] || std::isinf(criteria.rating[k])) continue;
    Branch branch = solved.branch(k);
    branch.rating = criteria.rating[k];
    base.values[criteria.first_branch + k] = loading_of(branch, voltage[branch.from], voltage[branch.to]);
  }
  for (int i = 0; i < std::ssize(criteria.interfaces); ++i) {
    double sum = 0;
    for (const auto& [k, at_to_end] : criteria.interfaces[i]) {
      if (!model.branch_on[k]) continue;
      const Branch branch = solved.branch(k);
      const BranchFlow flow = branch_flow(branch, voltage[branch.from], voltage[branch.to]);
      sum += (at_to_end ? flow.to : flow.from).real();
    }
    base.values[criteria.first_interface + i] = sum * model.grid->base_mva;
  }
  return base;
}

class OutageCases final : public CaseList {
 public:
  OutageCases(OutageResults& results, const Starts& starts) : results_(results), starts_(starts) {}

  void read(std::size_t row, const Anchor& /*base*/, Case& into) override {
    results_.open(row, into);
    into.start.clear();
    if (starts_) starts_(row, into.start);
  }

  [[nodiscard]] bool starts_at_anchor() const override { return true; }
  Readings* readings(int thread) override { return &results_.readings(thread); }

  void judge(int thread, std::size_t group, std::span<const std::size_t> rows,
             std::span<const Case> cases) override {
    results_.judge(thread, group, rows, cases);
  }

 private:
  OutageResults& results_;
  const Starts& starts_;
};

}  // namespace

Contingencies solve_outages(CaseSolver& solver, const Anchor& base, const Cuts& cuts,
                            const ContingencyRequest& request, std::span<const std::size_t> rows,
                            const Starts& starts, const Execution& execution) {
  OutageResults results(cuts, request, ac_base_case(base, *request.criteria), execution.threads);
  results.result.base_settings = base.equations().state.controls.settings;
  OutageCases cases(results, starts);
  const Band all{&base, rows};
  solver.solve_cases(cases, {&all, 1},
                     {.outcomes = results.result.outcomes,
                      .summaries = results.result.summaries,
                      .voltages = request.kept.voltages,
                      .settings = request.kept.settings},
                     execution);
  return results.close();
}

Contingencies analyze_ac(const Engine& engine, const ContingencyRequest& request,
                         const Execution& execution) {
  Anchor base(engine.model, request.options);
  base.solve({});
  const Cuts cuts(engine.model);
  CaseSolver solver(engine, request.options);
  const Starts starts = summed_starts(solver, base, cuts, request.outages, execution);
  return solve_outages(solver, base, cuts, request, hardest_first(base, cuts, request.outages), starts,
                       execution);
}

}  // namespace gridlane
