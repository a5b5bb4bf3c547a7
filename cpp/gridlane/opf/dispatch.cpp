#include "gridlane/opf/dispatch.hpp"

#include <algorithm>
#include <cmath>

#include "gridlane/opf/interior_point.hpp"
#include "gridlane/opf/scaling.hpp"
#include "gridlane/opf/start.hpp"
#include "gridlane/opf/tune.hpp"

namespace gridlane::opf {
namespace {

constexpr double kNoBreach = 1e-6;

// 1 % of voltage is as bad as a fifth of a bus's power in a branch. A generator's limits are broken only if
// the network's will not do, and load is shed last of all.
constexpr BreachCosts kLeastBreach{.voltage = 0.2, .angle = 0.2, .flow = 0.01, .outputs = 0.1};
constexpr double kSheddingCost = 3;

BreachCosts operator*(double factor, const BreachCosts& costs) {
  return {factor * costs.voltage, factor * costs.angle, factor * costs.flow, factor * costs.outputs};
}

double worst_breach(const Problem& problem) { return problem.inequalities() > 0 ? problem.h.maxCoeff() : 0; }

// The case without its objective, and with one more output for each load: the part of it that is shed.
Case with_load_shedding(Case data, double cost) {
  const auto first = std::ssize(data.outputs);
  for (int i = 0; i < std::ssize(data.buses); ++i) {
    const Complex load = data.buses[i].load.constant + data.buses[i].load.current;
    if (const double size = std::sqrt(squared(load)); size > 0)
      data.outputs.push_back({i, load / size, {0, size}, kInfinity});
    data.buses[i].level_cost = data.buses[i].damping = 0;
  }
  data.rows.conservativeResize(data.rows.rows(), data.unknowns());
  data.costs.setZero(1, std::ssize(data.outputs));
  data.costs.rightCols(data.costs.cols() - first) = cost;
  data.loss_cost = data.deviation_cost = 0;
  return data;
}

class Search {
 public:
  Search(Case data, const KktLayout& layout, int max_iterations, Dispatch& found)
      : data_(std::move(data)), units_(rescale(data_)), layout_(layout), budget_(max_iterations), found_(found) {}

  Outcome run(const Vector& given) {
    TUNE(kFirstBudget, 200);
    TUNE(kPenalty, 1e5);
    TUNE(kSkip, 0);TUNE(kMu1, 0.3);TUNE(kMu2, 3);
    const Ending first = kSkip ? Ending::kStalled : optimise({}, given / units_.unknowns.head(given.size()), {.max_iterations = int(kFirstBudget), .first_mu = kMu1});
    if (first != Ending::kConverged || forked_) optimise({}, {}, {.max_iterations = int(kFirstBudget), .first_mu = kMu2, .second = true});
    if (best_ < kInfinity) return Outcome::kSolved;

    Vector feasible;
    if (breaks_limits_at_best(feasible)) return Outcome::kInfeasible;
    if (first == Ending::kUnbounded && feasible.size() > 0) return Outcome::kUnbounded;

    // The limits can be met, or nothing is known. With a price on each, no step is cut short by a limit that
    // its linearisation cannot meet.
    for (const double penalty : {kPenalty, 1e3 * kPenalty}) {
      if (optimise(penalty * kLeastBreach, feasible, {.max_iterations = int(kFirstBudget), .cautious = true}) == Ending::kConverged)
        return Outcome::kSolved;
    }
    return found_.iterations >= budget_ ? Outcome::kIterationLimit : Outcome::kFailed;
  }

 private:
  Iterate minimise_within_budget(Problem& problem, const Vector& given, Settings settings) {
    KktSystem system(problem.data(), layout_);
    settings.max_iterations = std::min(settings.max_iterations, budget_ - found_.iterations);
    return minimise(problem, system, starting_point(problem.data(), given, system), settings, found_.iterations);
  }

  // Converged only at a point within the limits, which is then the answer.
  Ending optimise(const BreachCosts& costs, const Vector& start, const Settings& settings) {
    Problem problem(data_, costs);
    const Iterate end = minimise_within_budget(problem, start, settings);
    if (end.ending != Ending::kConverged) return end.ending;
    if (worst_breach(problem) > kNoBreach) return Ending::kStalled;
    forked_ = end.forked;
    if (problem.f > best_) return Ending::kConverged;
    best_ = problem.f;
    keep_point(problem, end.x);
    keep_prices(problem, end);
    return Ending::kConverged;
  }

  // If so, the point that breaks them least is the answer. If not, `feasible` is one that does not, or empty.
  bool breaks_limits_at_best(Vector& feasible) {
    TUNE(kWeight, 100);
    TUNE(kCautious, 0);
    const Case relieved = with_load_shedding(data_, kWeight * kSheddingCost);
    Problem problem(relieved, kWeight * kLeastBreach);
    const Iterate end = minimise_within_budget(problem, {}, {.max_iterations = 200, .cautious = kCautious != 0, .rough = true});
    if (end.ending != Ending::kConverged) return false;
    Vector served = Vector::Ones(std::ssize(data_.buses));
    for (auto j = std::ssize(data_.outputs); j < std::ssize(relieved.outputs); ++j) {
      const double shed = end.x[relieved.first_output() + j];
      if (shed > kNoBreach) served[relieved.outputs[j].bus] -= shed / relieved.outputs[j].range.high;
    }
    if (worst_breach(problem) <= kNoBreach && served.minCoeff() == 1) {
      feasible = end.x.head(data_.unknowns());
      return false;
    }
    keep_point(problem, end.x.head(data_.unknowns()));
    found_.served = served;
    return true;
  }

  void keep_point(const Problem& problem, const Vector& x) {
    found_.x = x * units_.unknowns;
    found_.mismatch = problem.g.head(data_.first_row()).abs().maxCoeff() * units_.power;
    found_.power_unit = units_.power;
    found_.flows.clear();
    found_.flows.reserve(data_.branches.size());
    for (int k = 0; k < std::ssize(data_.branches); ++k)
      found_.flows.push_back({problem.flow(k).from * units_.power, problem.flow(k).to * units_.power});
  }

  void keep_prices(const Problem& problem, const Iterate& end) {
    const double per_power = units_.cost / units_.power;
    found_.prices.clear();
    found_.prices.reserve(data_.buses.size());
    for (int i = 0; i < std::ssize(data_.buses); ++i)
      found_.prices.emplace_back(end.y[2 * i] * per_power, end.y[2 * i + 1] * per_power);
    found_.shadow_prices = problem.shadow_prices(end.y, end.z);
    found_.shadow_prices.bounds *= units_.cost / units_.unknowns;
    found_.shadow_prices.angles *= units_.cost;
    found_.shadow_prices.ratings *= per_power;
  }

  Case data_;
  const Units units_;
  const KktLayout& layout_;
  const int budget_;
  Dispatch& found_;
  double best_ = kInfinity;
  bool forked_ = false;
};

}  // namespace

void find_dispatch(Case data, const KktLayout& layout, int max_iterations, const Vector& start, Dispatch& found) {
  found.outcome = Search(std::move(data), layout, max_iterations, found).run(start);
}

}  // namespace gridlane::opf
