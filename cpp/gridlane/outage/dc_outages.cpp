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
  Base(const Model& model, const Scenario& given)
      : scenario(given),
        system(model, given),
        right_hand_side(system.right_hand_side()),
        angles(system.angles()),
        injections(system.injections()),
        outputs(system.outputs(angles)) {
    for (int k = 0; k < std::ssize(model.branch_on); ++k) {
      const Branch& b = model.grid->branches[k];
      if (model.branch_on[k] && b.rating < kInfinity)
        rated.push_back({b.from, b.to, k, b.shift, dc_susceptance(b) / b.rating});
    }
  }

  Scenario scenario;
  DcSystem system;
  std::vector<Pair> right_hand_side;
  std::vector<double> angles, injections;  // per bus
  std::vector<double> outputs;
  std::vector<RatedBranch> rated;
};

class DcWorker {
 public:
  DcWorker(const Model& model, const Base& base, const ContingencyRequest& request, OutageBook& book)
      : model_(model),
        base_(base),
        request_(request),
        book_(book),
        lanes_(GRIDLANE_DISPATCH(make_changed_solver)()),
        angles_(model.size()) {}

  void solve(std::size_t group, std::span<const std::size_t> rows) {
    const Factors* factors = base_.system.regular() ? base_.system.lu().plain_factors() : nullptr;
    std::array<const ChangedSystem*, kMostLanes> systems{};
    for (std::size_t lane = 0; lane < rows.size(); ++lane) {
      book_.open(rows[lane], outages_[lane], separations_[lane]);
      if (factors && describe(outages_[lane], separations_[lane], systems_[lane]))
        systems[lane] = &systems_[lane];
    }
    if (factors) lanes_->solve(*factors, base_.right_hand_side, std::span(systems).first(rows.size()));
    violations_.clear();
    for (int lane = 0; lane < std::ssize(rows); ++lane) {
      const Outcome outcome = read_angles(lane, systems[lane] != nullptr);
      book_.result.outcomes[rows[lane]] = outcome;
      if (outcome.converged()) book_.result.summaries[rows[lane]] = summarize(lane);
      const Grid& grid = *model_.grid;
      for (int row = 0; !request_.kept.voltages.empty() && row < grid.bus_count; ++row) {
        const double angle = angles_[grid.pattern.position[row]];
        request_.kept.voltages[rows[lane] * grid.bus_count + row] = {std::cos(angle), std::sin(angle)};
      }
    }
    book_.note_violations(group, violations_, rows);
  }

 private:
  // False if the outage needs factors of its own.
  bool describe(const Outage& outage, const Separation& separation, ChangedSystem& system) const {
    if (separation.moves_reference || !outage.at_buses.empty() || outage.branches.size() > kMostBranches)
      return false;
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
      return share_lost_power(group, outage, separation, system.right_hand_side);
    });
  }

  // False if no unit is left to take it.
  bool share_lost_power(const SlackGroup& group, const Outage& outage, const Separation& separation,
                        SparseVector& side) const {
    if (!separation.split && outage.generators.empty()) return true;
    const auto is_here = [&](int bus) { return model_.island[bus] == model_.island[group.reference]; };
    const auto is_dead = [&](int bus) { return std::ranges::count(separation.dead_buses, bus) > 0; };
    double lost = 0;
    for (const int bus : separation.dead_buses) lost += is_here(bus) ? base_.injections[bus] : 0;
    for (const int g : outage.generators) {
      const int bus = model_.grid->generators[g].bus;
      lost += is_here(bus) && !is_dead(bus) ? base_.outputs[g] : 0;
    }
    const auto first = std::ssize(side);
    double shares = 0;
    for (const SlackUnit& unit : group.units) {
      if (is_dead(unit.bus) || std::ranges::count(outage.generators, unit.generator) > 0) continue;
      shares += unit.share;
      if (unit.bus != group.reference) side.push_back({unit.bus, Pair{unit.share * lost, 0}});
    }
    for (SparseEntry& entry : std::span(side).subspan(first)) entry.value /= shares;
    return shares > 0;
  }

  Outcome read_angles(int lane, bool in_lanes) {
    if (in_lanes) {
      lanes_->read(lane, angles_);
      if (std::isfinite(std::reduce(angles_.begin(), angles_.end()))) {
        for (const int bus : separations_[lane].dead_buses) angles_[bus] = kNaN;
        for (int bus = 0; bus < model_.size(); ++bus) angles_[bus] = model_.live(bus) ? angles_[bus] : kNaN;
        return {base_.system.status(), 1, kNaN, true};
      }
    }
    const Model after(model_, outages_[lane]);
    const DcSystem system(after, base_.scenario);
    angles_ = system.angles();
    return {system.status(), 1};
  }

  Summary summarize(int lane) {
    Summary summary;
    double worst = -1;
    for (const RatedBranch& branch : base_.rated) {
      const double loading = branch.loading(angles_);
      const bool violated = loading > book_.rules.thresholds().loading[branch.row];
      if (!(violated || loading > worst) || std::ranges::count(outages_[lane].branches, branch.row) > 0)
        continue;
      if (violated) violations_.push_back({lane, branch.row, loading, ViolationKind::kOverload});
      if (loading <= worst) continue;
      summary.max_loading = worst = loading;
      summary.worst_branch = branch.row;
    }
    return summary;
  }

  const Model& model_;
  const Base& base_;
  const ContingencyRequest& request_;
  OutageBook& book_;
  std::unique_ptr<ChangedSolver> lanes_;
  std::array<Outage, kMostLanes> outages_;
  std::array<Separation, kMostLanes> separations_;
  std::array<ChangedSystem, kMostLanes> systems_;
  std::vector<double> angles_;
  std::vector<Violation> violations_;
};

}  // namespace

Contingencies analyze_dc(const Engine& engine, const ContingencyRequest& request, const Execution& execution,
                         const Scenario& scenario) {
  const Grid& grid = engine.grid;
  const Base base(engine.model, scenario);
  std::vector<double> loadings(grid.branches.size(), kNaN);
  for (const RatedBranch& branch : base.rated) loadings[branch.row] = branch.loading(base.angles);
  const Cuts cuts(engine.model);
  OutageBook book(
      cuts, request.outages, {.status = base.system.status()}, base.system.given().load, base.outputs,
      {grid, std::vector<double>(grid.size(), kNaN), std::move(loadings), request.most_violations});

  std::vector<std::size_t> rows(request.outages.size());
  std::iota(rows.begin(), rows.end(), 0);
  std::vector<std::unique_ptr<DcWorker>> workers(execution.threads);
  const std::size_t width = changed_solver_lanes();
  parallel_for(rows.size(), width, execution, [&](std::size_t begin, std::size_t end, int worker) {
    if (!workers[worker]) workers[worker] = std::make_unique<DcWorker>(engine.model, base, request, book);
    workers[worker]->solve(begin / width, std::span(rows).subspan(begin, end - begin));
  });
  return book.close();
}

}  // namespace gridlane
