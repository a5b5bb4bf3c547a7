#include "gridlane/powerflow/dc.hpp"

#include "gridlane/powerflow/outputs.hpp"

namespace gridlane {

DcSystem::DcSystem(const Model& model, const Scenario& scenario) : model_(&model), given_(model, scenario) {
  const Grid& grid = *model.grid;
  BlockMatrix matrix(grid.pattern);
  const auto add = [](Block& block, double b) { block.d = block.a += b; };
  for (std::size_t k = 0; k < grid.branches.size(); ++k) {
    const Branch& branch = grid.branches[k];
    if (!model.branch_on[k] || branch.from == branch.to) continue;
    const double b = dc_susceptance(branch);
    add(matrix.diagonal[branch.from], b);
    add(matrix.diagonal[branch.to], b);
    add(matrix.off_diagonal[branch.from_entry], -b);
    add(matrix.off_diagonal[branch.to_entry], -b);
  }
  for (int bus = 0; bus < model.size(); ++bus) {
    if (!(model.held[bus] & kAngleHeld)) continue;
    matrix.hold(bus, 0);
    matrix.hold(bus, 1);
  }
  regular_ = lu_.factorize(matrix);
}

Status DcSystem::status() const {
  if (model_->islands == 0) return Status::kNoSource;
  return !given_.finite() ? Status::kInvalidInput : regular_ ? Status::kSolved : Status::kSingular;
}

std::vector<double> DcSystem::injections() const {
  const Model& model = *model_;
  std::vector<double> power(model.size(), 0);
  std::vector<double> surplus(model.islands, 0);
  for (int bus = 0; bus < model.size(); ++bus) {
    if (!model.live(bus)) continue;
    power[bus] = (given_.generation[bus] - given_.load[bus] - model.shunt[bus]).real();
    surplus[model.island[bus]] += power[bus];
  }
  for (const SlackGroup& group : model.slack_groups) {
    for (const auto& [bus, share] : group.shares) power[bus] -= share[0] * surplus[model.island[bus]];
  }
  return power;
}

std::vector<Pair> DcSystem::right_hand_side() const {
  const Model& model = *model_;
  std::vector<Pair> x;
  x.reserve(model.size());
  for (const double power : injections()) x.push_back(Pair{power, 0});
  for (std::size_t k = 0; k < model.branch_on.size(); ++k) {
    const Branch& branch = model.grid->branches[k];
    if (!model.branch_on[k] || branch.shift == 0) continue;
    x[branch.from][0] += dc_susceptance(branch) * branch.shift;
    x[branch.to][0] -= dc_susceptance(branch) * branch.shift;
  }
  for (const int bus : model.references) x[bus][0] = model.grid->buses[bus].stored_angle;
  return x;
}

std::vector<double> DcSystem::angles() const {
  std::vector<double> result(model_->size(), kNaN);
  if (status() != Status::kSolved) return result;
  std::vector<Pair> x = right_hand_side();
  lu_.solve(x);
  for (int bus = 0; bus < model_->size(); ++bus) {
    if (model_->live(bus)) result[bus] = x[bus][0];
  }
  return result;
}

// A slack group shares that by weight. Otherwise the slack unit of each reference bus gives what the flows
// from there need.
std::vector<double> DcSystem::outputs(std::span<const double> angles) const {
  const Model& model = *model_;
  std::vector<double> result = scheduled_outputs(given_);
  if (!regular_) return result;
  std::vector<double> lacking(model.size(), 0);  // flows out + load + shunt - schedule
  for (std::size_t k = 0; k < model.branch_on.size(); ++k) {
    if (!model.branch_on[k]) continue;
    const Branch& branch = model.grid->branches[k];
    lacking[branch.from] += dc_flow(branch, angles);
    lacking[branch.to] -= dc_flow(branch, angles);
  }
  std::vector<double> island_lacks(model.islands, 0);
  for (int bus = 0; bus < model.size(); ++bus) {
    if (!model.live(bus)) continue;
    lacking[bus] += (given_.load[bus] + model.shunt[bus] - given_.generation[bus]).real();
    island_lacks[model.island[bus]] += lacking[bus];
  }
  for (const int bus : model.references) {
    const int group = model.slack_group_of[model.island[bus]];
    if (group < 0) {
      result[model.sources[model.source_at[bus]].slack_unit] += lacking[bus];
      continue;
    }
    for (const SlackUnit& unit : model.slack_groups[group].units)
      result[unit.generator] += unit.share * island_lacks[model.island[bus]];
  }
  return result;
}

std::vector<Pair> DcSystem::transfer(int from, int to) const {
  const Model& model = *model_;
  std::vector<Pair> x(model.size());
  x[from][0] += 1;
  if (to >= 0) x[to][0] -= 1;
  for (const SlackGroup& group : model.slack_groups) {
    if (to >= 0 || model.island[group.reference] != model.island[from]) continue;
    for (const auto& [bus, share] : group.shares) x[bus] -= share;
  }
  for (const int bus : model.references) x[bus] = Pair{};
  if (!model.live(from)) x[from] = Pair{};
  lu_.solve(x);
  return x;
}

// The matrix is symmetric off the references, so a branch's row of factors is one transfer across it.
std::vector<double> DcSystem::transfer_factors(int branch) const {
  const Model& model = *model_;
  std::vector<double> factors(model.size(), 0);
  if (!model.branch_on[branch]) return factors;
  const Branch& line = model.grid->branches[branch];
  const std::vector<Pair> x = transfer(line.from, line.to);
  double taken_by_slack = 0;
  for (const SlackGroup& group : model.slack_groups) taken_by_slack += dot(group.shares, x.data());
  for (int bus = 0; bus < model.size(); ++bus) {
    if (model.island[bus] == model.island[line.from])
      factors[bus] = dc_susceptance(line) * (x[bus][0] - taken_by_slack);
  }
  return factors;
}

}  // namespace gridlane
