// DC outages: exact low-rank updates of the susceptance matrix's factors.
#include <algorithm>
#include <array>
#include <cmath>
#include <numeric>
#include <utility>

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
  explicit Base(const Model& model) : system(model), right_hand_side(system.right_hand_side()) {
    for (int k = 0; k < std::ssize(model.branch_on); ++k) {
      const Branch& b = model.grid->branches[k];
      if (model.branch_on[k] && b.rating < kInfinity)
        rated.push_back({b.from, b.to, k, b.shift, dc_susceptance(b) / b.rating});
    }
  }

  DcSystem system;
  std::vector<Pair> right_hand_side;
  std::vector<RatedBranch> rated;
};

// Each generator's active power: its schedule, and its part of what its island lacks. A slack group shares
// that by weight. Otherwise the first unit of each reference bus gives what the flows from there need.
std::vector<double> dc_outputs(const Model& model, const DcSystem& system, std::span<const double> angles) {
  const Grid& grid = *model.grid;
  std::vector<double> outputs = scheduled_outputs(model);
  if (!system.regular()) return outputs;
  std::vector<double> lacking(angles.size(), 0);  // per bus: flows out + load + shunt - schedule
  for (std::size_t k = 0; k < grid.branches.size(); ++k) {
    if (!model.branch_on[k]) continue;
    const Branch& branch = grid.branches[k];
    const double flow = dc_susceptance(branch) * (angles[branch.from] - angles[branch.to] - branch.shift);
    lacking[branch.from] += flow;
    lacking[branch.to] -= flow;
  }
  const Injections own(model);
  std::vector<double> island_lacks(model.islands, 0);
  for (int bus = 0; bus < model.size(); ++bus) {
    if (!model.live(bus)) continue;
    lacking[bus] += (own.load[bus] + grid.buses[bus].shunt - own.generation[bus]).real();
    island_lacks[model.island[bus]] += lacking[bus];
  }
  std::vector<double> total_weight(model.islands, 0);
  for (const SlackGroup& group : model.slack_groups)
    total_weight[model.island[group.reference]] = group.total_weight;
  for (std::size_t g = 0; g < outputs.size(); ++g) {
    if (!model.generator_on[g]) continue;
    const Generator& unit = grid.generators[g];
    if (const int island = model.island[unit.bus]; total_weight[island] > 0) {
      outputs[g] += island_lacks[island] * unit.slack_weight / total_weight[island];
    } else if (model.held[unit.bus] & kAngleHeld) {
      outputs[g] += std::exchange(lacking[unit.bus], 0);
    }
  }
  return outputs;
}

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
      const Verdict verdict = read_angles(lane, systems[lane] != nullptr);
      book_.result.verdicts[rows[lane]] = verdict;
      if (verdict.converged()) book_.result.summaries[rows[lane]] = summarize(lane);
      for (int bus = 0; !request_.voltages.empty() && bus < model_.size(); ++bus) {
        request_.voltages[rows[lane] * model_.size() + model_.grid->pattern.file_row[bus]] = {
            std::cos(angles_[bus]), std::sin(angles_[bus])};
      }
    }
    book_.note_violations(group, violations_, rows);
  }

 private:
  // False if the outage needs factors of its own.
  bool describe(const Outage& outage, const Separation& separation, ChangedSystem& system) const {
    const bool unbalances = separation.split || !outage.generators.empty();
    if (separation.moves_reference || (unbalances && !model_.slack_groups.empty()) ||
        outage.branches.size() > kMostBranches)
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
      if (has_equation(unit.bus)) system.right_hand_side.push_back({unit.bus, Pair{-unit.output.real(), 0}});
    }
    return true;
  }

  Verdict read_angles(int lane, bool in_lanes) {
    if (in_lanes) {
      lanes_->read(lane, angles_);
      if (std::isfinite(std::reduce(angles_.begin(), angles_.end()))) {
        for (const int bus : separations_[lane].dead_buses) angles_[bus] = kNaN;
        for (int bus = 0; bus < model_.size(); ++bus) angles_[bus] = model_.live(bus) ? angles_[bus] : kNaN;
        return {model_.islands > 0 ? Status::kSolved : Status::kNoSource, 1, kNaN, true};
      }
    }
    const Model after(model_, outages_[lane]);
    const DcSystem system(after);
    angles_ = system.angles();
    if (after.islands == 0) return {.status = Status::kNoSource};
    return {system.regular() ? Status::kSolved : Status::kSingular, 1};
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

Contingencies analyze_dc(const Engine& engine, const ContingencyRequest& request,
                         const Execution& execution) {
  const Grid& grid = engine.grid;
  const Base base(engine.model);
  const std::vector<double> angles = base.system.angles();
  std::vector<double> loadings(grid.branches.size(), kNaN);
  for (const RatedBranch& branch : base.rated) loadings[branch.row] = branch.loading(angles);
  OutageBook book(
      engine.model, request.outages, dc_outputs(engine.model, base.system, angles),
      {grid, std::vector<double>(grid.size(), kNaN), std::move(loadings), request.most_violations});
  book.result.base.status = base.system.regular() ? Status::kSolved : Status::kSingular;
  if (engine.model.islands == 0) book.result.base.status = Status::kNoSource;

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
