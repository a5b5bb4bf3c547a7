// DC outages: exact low-rank updates of the susceptance matrix's factors.
#include <algorithm>
#include <array>
#include <cmath>
#include <numeric>

#include "gridlane/linalg/changed_solver.hpp"
#include "gridlane/outage/contingency.hpp"
#include "gridlane/powerflow/dc.hpp"
#include "gridlane/powerflow/outputs.hpp"

namespace gridlane {
namespace {

constexpr std::size_t kMostBranches = 16;
constexpr double kStiffSusceptance = 1e6;  // an update that removes such a branch cancels too many digits

// A branch's loading per radian across it.
struct RatedBranch {
  int from, to, row;
  double shift, scale;

  [[nodiscard]] double loading(std::span<const double> angles) const {
    return std::abs((angles[from] - angles[to] - shift) * scale);
  }
};

struct Base {
  Base(const Model& model, const Criteria& criteria, const Scenario& given)
      : scenario(given),
        system(model, given),
        status(system.status()),
        right_hand_side(system.right_hand_side()),
        angles(system.angles()),
        injections(system.injections()),
        outputs(system.outputs(angles)) {
    for (int k = 0; k < std::ssize(model.branch_on); ++k) {
      const Branch& b = model.grid->branches[k];
      if ((model.branch_on[k] || b.spare) && criteria.rating[k] < kInfinity)
        rated.push_back({b.from, b.to, k, b.shift, dc_susceptance(b) / criteria.rating[k]});
      if (model.branch_on[k] && (model.is_reference(b.from) || model.is_reference(b.to)))
        at_references.push_back(k);
    }
  }

  Scenario scenario;
  DcSystem system;
  Status status;
  std::vector<Pair> right_hand_side;
  std::vector<double> angles, injections;  // per bus
  std::vector<double> outputs;
  std::vector<RatedBranch> rated;
  std::vector<int> at_references;  // the branches there
};

bool carries(const Model& model, const Outage& outage, int branch) {
  return (model.branch_closed[branch] || std::ranges::count(outage.closed_branches, branch) > 0) &&
         std::ranges::count(outage.branches, branch) == 0;
}

// Zero if it is open or dead.
double flow_after(const Model& model, const Outage& outage, int branch, std::span<const double> angles) {
  const double flow = carries(model, outage, branch) ? dc_flow(model.grid->branches[branch], angles) : 0;
  return std::isnan(flow) ? 0 : flow;
}

double interface_mw(const Model& model, const Outage& outage, std::span<const InterfaceBranch> members,
                    std::span<const double> angles) {
  double sum = 0;
  for (const auto& [k, at_to_end] : members)
    sum += (at_to_end ? -1 : 1) * flow_after(model, outage, k, angles);
  return sum * model.grid->base_mva;
}

// The units that take up the imbalance, with their `outputs`.
SlackOutputs dc_slack_outputs(const Model& model, std::span<const double> outputs) {
  SlackOutputs found;
  const auto add = [&](int g) { found.emplace_back(g, outputs[g]); };
  for (const int bus : model.references) {
    const int group = model.slack_group_of[model.island[bus]];
    if (group < 0) add(model.sources[model.source_at[bus]].slack_unit);
  }
  for (const SlackGroup& group : model.slack_groups) {
    for (const SlackUnit& unit : group.units) add(unit.generator);
  }
  return found;
}

BaseCase dc_base_case(const Model& model, const Criteria& criteria, const Base& solved) {
  BaseCase base(criteria, {.status = solved.status}, solved.scenario);
  base.outputs = solved.outputs;
  if (!base.outcome.converged()) return base;
  base.slack_units = dc_slack_outputs(model, solved.outputs);
  for (const RatedBranch& branch : solved.rated) {
    if (model.branch_on[branch.row])
      base.values[criteria.first_branch + branch.row] = branch.loading(solved.angles);
  }
  for (int i = 0; i < std::ssize(criteria.interfaces); ++i)
    base.values[criteria.first_interface + i] =
        interface_mw(model, {}, criteria.interfaces[i], solved.angles);
  return base;
}

class DcWorker {
 public:
  DcWorker(const Model& model, const Base& base, const ContingencyRequest& request, OutageResults& results,
           int thread)
      : model_(model),
        base_(base),
        request_(request),
        results_(results),
        thread_(thread),
        readings_(results.readings(thread)),
        lanes_(GRIDLANE_DISPATCH(make_changed_solver)()),
        angles_(model.size()) {}

  void solve(std::size_t group, std::span<const std::size_t> rows) {
    const Factors* factors = base_.system.regular() ? base_.system.lu().plain_factors() : nullptr;
    std::array<const ChangedSystem*, kMostLanes> systems{};
    for (std::size_t lane = 0; lane < rows.size(); ++lane) {
      results_.open(rows[lane], cases_[lane]);
      if (factors && describe(cases_[lane], systems_[lane], slack_units_[lane]))
        systems[lane] = &systems_[lane];
    }
    if (factors) lanes_->solve(*factors, base_.right_hand_side, std::span(systems).first(rows.size()));
    for (int lane = 0; lane < std::ssize(rows); ++lane) {
      Outcome& outcome = results_.result.outcomes[rows[lane]];
      outcome = read_angles(lane, systems[lane] != nullptr);
      if (outcome.converged()) {
        results_.result.summaries[rows[lane]] = summarize(lane);
        outcome.excess = read_slack_units(lane);
      }
      const Grid& grid = *model_.grid;
      for (int row = 0; !request_.kept.voltages.empty() && row < grid.bus_count; ++row) {
        const double angle = angles_[grid.pattern.position[row]];
        request_.kept.voltages[rows[lane] * grid.bus_count + row] = {std::cos(angle), std::sin(angle)};
      }
    }
    results_.judge(thread_, group, rows, std::span(cases_).first(rows.size()));
  }

 private:
  // False if the outage needs factors of its own. `shared` gets the outputs of the units that share a loss.
  bool describe(const Case& given, ChangedSystem& system, SlackOutputs& shared) const {
    const Outage& outage = given.outage;
    const Separation& separation = given.separation;
    // A slack group may fall into two live parts, each of which then has its own.
    const bool splits_a_group = separation.after && !model_.slack_groups.empty();
    if (separation.moves_reference || splits_a_group || !outage.at_buses.empty() ||
        !outage.closed_branches.empty() || given.scenario.load_p || outage.branches.size() > kMostBranches)
      return false;
    shared.clear();
    system.matrix.clear();
    system.right_hand_side.clear();
    const auto has_equation = [&](int bus) {
      return !(model_.held[bus] & kAngleHeld) && std::ranges::count(separation.dead_buses, bus) == 0;
    };
    const auto open_end = [&](int bus, int other, double b, double shift) {
      if (!has_equation(bus)) return;
      system.matrix.add(bus, 0, bus, Pair{-b, 0});
      system.matrix.add(bus, 0, other, Pair{b, 0});
      system.right_hand_side.push_back({bus, Pair{-b * shift, 0}});
    };
    for (const int k : outage.branches) {
      const Branch& branch = model_.grid->branches[k];
      if (std::abs(dc_susceptance(branch)) > kStiffSusceptance) return false;
      open_end(branch.from, branch.to, dc_susceptance(branch), branch.shift);
      open_end(branch.to, branch.from, dc_susceptance(branch), -branch.shift);
    }
    for (const int g : outage.generators) {
      const Generator& unit = model_.grid->generators[g];
      if (has_equation(unit.bus)) system.right_hand_side.push_back({unit.bus, Pair{-base_.outputs[g], 0}});
    }
    return std::ranges::all_of(model_.slack_groups, [&](const SlackGroup& group) {
      return share_lost_power(group, outage, separation, system.right_hand_side, shared);
    });
  }

  // False if no unit is left to take it.
  bool share_lost_power(const SlackGroup& group, const Outage& outage, const Separation& separation,
                        SparseVector& side, SlackOutputs& shared) const {
    if (!separation.split && outage.generators.empty()) return true;
    const auto is_here = [&](int bus) { return model_.island[bus] == model_.island[group.reference]; };
    const auto is_dead = [&](int bus) { return std::ranges::count(separation.dead_buses, bus) > 0; };
    double lost = 0;
    for (const int bus : separation.dead_buses) lost += is_here(bus) ? base_.injections[bus] : 0;
    for (const int g : outage.generators) {
      const int bus = model_.grid->generators[g].bus;
      lost += is_here(bus) && !is_dead(bus) ? base_.outputs[g] : 0;
    }
    const auto remains = [&](const SlackUnit& unit) {
      return !is_dead(unit.bus) && std::ranges::count(outage.generators, unit.generator) == 0;
    };
    double shares = 0;
    for (const SlackUnit& unit : group.units) shares += remains(unit) ? unit.share : 0;
    for (const SlackUnit& unit : group.units) {
      if (!remains(unit)) continue;
      const double added = unit.share * lost / shares;
      shared.emplace_back(unit.generator, base_.outputs[unit.generator] + added);
      if (unit.bus != group.reference) side.push_back({unit.bus, Pair{added, 0}});
    }
    return shares > 0;
  }

  // A reference that is alone in taking up the imbalance gives what leaves its bus.
  void add_reference_outputs(const Case& given, SlackOutputs& outputs) const {
    const Grid& grid = *model_.grid;
    for (const int bus : model_.references) {
      if (model_.slack_group_of[model_.island[bus]] >= 0) continue;
      const int slack = model_.combine_units(bus, given.outage.generators).slack_unit;
      double output = base_.outputs[slack];
      for (const int g : given.outage.generators)
        output += grid.generators[g].bus == bus ? base_.outputs[g] : 0;
      for (const int k : base_.at_references) {
        const Branch& branch = grid.branches[k];
        const double change = flow_after(model_, given.outage, k, angles_) - dc_flow(branch, base_.angles);
        output += (branch.from == bus ? change : 0) - (branch.to == bus ? change : 0);
      }
      outputs.emplace_back(slack, output);
    }
  }

  // Sets `angles_`, and completes the lane's `slack_units_`.
  Outcome read_angles(int lane, bool in_lanes) {
    const Case& given = cases_[lane];
    if (in_lanes) {
      lanes_->read(lane, angles_);
      if (std::isfinite(std::reduce(angles_.begin(), angles_.end()))) {
        for (const int bus : given.separation.dead_buses) angles_[bus] = kNaN;
        for (int bus = 0; bus < model_.size(); ++bus) angles_[bus] = model_.live(bus) ? angles_[bus] : kNaN;
        add_reference_outputs(given, slack_units_[lane]);
        return {base_.status, 1, kNaN, true};
      }
    }
    const Model after(model_, given.outage);
    const DcSystem system(after, filled_from(given.scenario, base_.scenario));
    angles_ = system.angles();
    slack_units_[lane] = dc_slack_outputs(after, system.outputs(angles_));
    return {system.status(), 1};
  }

  Excess read_slack_units(int lane) {
    const Grid& grid = *model_.grid;
    Excess excess;
    for (const auto& [g, output] : slack_units_[lane]) {
      readings_.offer(lane, request_.criteria->first_unit + g, output * grid.base_mva);
      const double scheduled = base_.system.given().schedule[g].real();
      excess.offer(
          g, past_p_limit(grid.generators[g].p_min, grid.generators[g].p_max, scheduled, output - scheduled));
    }
    return excess;
  }

  Summary summarize(int lane) {
    const Criteria& criteria = *request_.criteria;
    const Outage& outage = cases_[lane].outage;
    const Allowed* const gates = &readings_.gates[criteria.first_branch];
    Summary summary;
    double worst = -1;
    for (const RatedBranch& branch : base_.rated) {
      const double loading = branch.loading(angles_);
      if (!(loading > gates[branch.row].high || loading > worst) || !carries(model_, outage, branch.row))
        continue;
      readings_.offer(lane, criteria.first_branch + branch.row, loading);
      if (loading <= worst) continue;
      summary.max_loading = worst = loading;
      summary.worst_branch = branch.row;
    }
    for (int i = 0; i < std::ssize(criteria.interfaces); ++i)
      readings_.offer(lane, criteria.first_interface + i,
                      interface_mw(model_, outage, criteria.interfaces[i], angles_));
    return summary;
  }

  const Model& model_;
  const Base& base_;
  const ContingencyRequest& request_;
  OutageResults& results_;
  int thread_;
  Readings& readings_;
  std::unique_ptr<ChangedSolver> lanes_;
  std::array<Case, kMostLanes> cases_;
  std::array<ChangedSystem, kMostLanes> systems_;
  std::array<SlackOutputs, kMostLanes> slack_units_;  // the units that take up each lane's imbalance
  std::vector<double> angles_;
};

}  // namespace

Contingencies analyze_dc(const Model& model, const ContingencyRequest& request, const Execution& execution,
                         const Scenario& scenario) {
  const Base base(model, *request.criteria, scenario);
  const Cuts cuts(model);
  OutageResults results(cuts, request, dc_base_case(model, *request.criteria, base), execution.threads);
  std::vector<std::size_t> rows(request.outages.size());
  std::iota(rows.begin(), rows.end(), 0);
  std::vector<std::unique_ptr<DcWorker>> workers(execution.threads);
  const std::size_t width = changed_solver_lanes();
  parallel_for(rows.size(), width, execution, [&](std::size_t begin, std::size_t end, int worker) {
    if (!workers[worker]) workers[worker] = std::make_unique<DcWorker>(model, base, request, results, worker);
    workers[worker]->solve(begin / width, std::span(rows).subspan(begin, end - begin));
  });
  return results.close();
}

}  // namespace gridlane
