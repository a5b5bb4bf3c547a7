#include "gridlane/opf/dispatch.hpp"

#include <algorithm>
#include <cmath>

#include "gridlane/opf/interior_point.hpp"
#include "gridlane/opf/scaling.hpp"
#include "gridlane/opf/start.hpp"

namespace gridlane::opf {
namespace {

constexpr double kNoBreach = 1e-6;
constexpr double kClearBreach = 1e-4;
constexpr int kIterationsPerPath = 200, kWarmIterations = 50;

constexpr Path kQuickPath{.first_mu = 0.3, .least_fall = 0, .bold = true};
constexpr Path kWarmPath{.first_mu = 1e-2, .least_fall = 0, .bold = true};
constexpr Path kWidePath{.first_mu = 3, .least_fall = 0, .bold = false};
constexpr Path kSlowPath{.first_mu = 1, .least_fall = 0.2, .bold = true};

// 1 % of voltage is as bad as a fifth of a unit of power in a branch. A generator's limits are broken only if
// the network's will not do, and load is shed last of all.
constexpr BreachCosts kBreachCosts{.voltage = 20, .angle = 20, .flow = 1, .outputs = 10};
constexpr double kSheddingCost = 300;

BreachCosts operator*(double factor, const BreachCosts& costs) {
  return {factor * costs.voltage, factor * costs.angle, factor * costs.flow, factor * costs.outputs};
}

// The case without its objective, and with one more output for each load: the part of it that is shed.
Case with_load_shedding(Case data) {
  const auto first = std::ssize(data.outputs);
  for (int i = 0; i < std::ssize(data.buses); ++i) {
    const Complex load = data.buses[i].load.constant + data.buses[i].load.current;
    if (const double size = std::sqrt(squared(load)); size > 0)
      data.outputs.push_back({i, load / size, {0, size}, kInfinity});
    data.buses[i].level_cost = 0;
  }
  data.rows.conservativeResize(data.rows.rows(), data.unknowns());
  data.costs.setZero(1, std::ssize(data.outputs));
  data.costs.rightCols(data.costs.cols() - first) = kSheddingCost;
  data.loss_cost = data.deviation_cost = 0;
  data.damping.setZero();
  data.dense = {};
  return data;
}

class Search {
 public:
  Search(Case data, const KktLayout& layout, int max_iterations, Dispatch& found)
      : data_(std::move(data)),
        units_(rescale(data_)),
        layout_(layout),
        budget_(max_iterations),
        found_(found) {}

  Outcome run(Start start) {
    start.x /= units_.unknowns.head(start.x.size());
    // A dispatch that was found with soft limits has other inequalities, and gives no warm start.
    if (start.y.size() == data_.equations() && start.x.size() == data_.unknowns() &&
        start.z.size() == Problem(data_).inequalities()) {
      start.z.tail(std::ssize(data_.dense.limits)) *= units_.power / units_.cost;
      optimise({}, start, kWarmPath);
      if (best_ < kInfinity) return Outcome::kSolved;
    }
    const Iterate first = optimise({}, {start.x}, kQuickPath);
    const bool second_opinion = first.ending != Ending::kConverged || (first.forked && start.x.size() == 0);
    if (second_opinion && !data_.dc) optimise({}, {}, kWidePath);
    if (best_ < kInfinity) return Outcome::kSolved;

    Vector nearest;
    const double breach = least_breach(nearest);
    if (breach > kClearBreach) return Outcome::kInfeasible;
    if (breach <= kNoBreach && first.ending == Ending::kUnbounded) return Outcome::kUnbounded;

    // The limits can be met, or nearly, or nothing is known. With a price on each, no step is cut short by a
    // limit that its linearisation cannot meet.
    for (const double price : {1e3, 1e6}) {
      optimise(price * kBreachCosts, {nearest}, kSlowPath);
      if (best_ < kInfinity) return Outcome::kSolved;
    }
    if (breach > kNoBreach) return Outcome::kInfeasible;
    return found_.iterations >= budget_ ? Outcome::kIterationLimit : Outcome::kFailed;
  }

 private:
  Iterate follow(Problem& problem, Start start, const Path& path, Purpose purpose) {
    KktSystem system(problem.data(), layout_);
    // A budget beyond the usual one goes to the first path.
    const int share = std::max(kIterationsPerPath, budget_ - found_.iterations - 2 * kIterationsPerPath);
    const int most = std::min(found_.iterations + (start.y.size() > 0 ? kWarmIterations : share), budget_);
    if (start.y.size() == 0) start.x = starting_point(problem.data(), start.x, system);
    return minimise(problem, system, std::move(start), path, purpose, most, found_.iterations);
  }

  // An optimum that is within the limits and the best so far becomes the answer.
  Iterate optimise(const BreachCosts& costs, const Start& start, const Path& path) {
    Problem problem(data_, costs);
    Iterate end = follow(problem, start, path, Purpose::kOptimum);
    if (end.ending == Ending::kConverged && problem.worst_breach() <= kNoBreach && problem.f < best_) {
      best_ = problem.f;
      keep_point(problem, end.x);
      keep_prices(problem, end);
    }
    return end;
  }

  // Finds the point that breaks the limits least, which becomes the answer, and returns its worst breach.
  // That is NaN, and `nearest` stays empty, if the search fails.
  double least_breach(Vector& nearest) {
    const Case relieved = with_load_shedding(data_);
    Problem problem(relieved, kBreachCosts);
    const Iterate end =
        follow(problem, {}, {.first_mu = 1, .least_fall = 0, .bold = true}, Purpose::kDiagnosis);
    if (end.ending != Ending::kConverged) return kNaN;
    double worst = problem.worst_breach();
    found_.served.setOnes(std::ssize(data_.buses));
    for (auto j = std::ssize(data_.outputs); j < std::ssize(relieved.outputs); ++j) {
      const double shed = end.x[relieved.first_output() + j];
      if (shed <= std::max(kNoBreach, end.error)) continue;
      found_.served[relieved.outputs[j].bus] = std::max(0.0, 1 - shed / relieved.outputs[j].range.high);
      worst = std::max(worst, shed);
    }
    nearest = end.x.head(data_.unknowns());
    keep_point(problem, nearest);
    return worst;
  }

  void keep_point(const Problem& problem, const Vector& x) {
    found_.x = x * units_.unknowns;
    found_.mismatch = problem.g.head(data_.first_row()).abs().maxCoeff() * units_.power;
    found_.power_unit = units_.power;
    found_.flows.resize(data_.branches.size());
    for (int k = 0; k < std::ssize(data_.branches); ++k)
      found_.flows[k] = {problem.flow(k).from * units_.power, problem.flow(k).to * units_.power};
  }

  void keep_prices(const Problem& problem, const Iterate& end) {
    const double per_power = units_.cost / units_.power;
    found_.prices.resize(data_.buses.size());
    for (int i = 0; i < std::ssize(data_.buses); ++i)
      found_.prices[i] = Complex(end.y[2 * i], end.y[2 * i + 1]) * per_power;
    found_.shadow_prices = problem.shadow_prices(end.y, end.z);
    found_.shadow_prices.bounds *= units_.cost / units_.unknowns;
    found_.shadow_prices.angles *= units_.cost;
    found_.shadow_prices.ratings *= per_power;
    found_.shadow_prices.dense *= per_power;
    found_.y = end.y;
    found_.z = end.z.head(end.z.size() - std::ssize(data_.dense.limits));
  }

  Case data_;
  const Units units_;
  const KktLayout& layout_;
  const int budget_;
  Dispatch& found_;
  double best_ = kInfinity;  // the objective of the answer so far
};

}  // namespace

void find_dispatch(Case data, const KktLayout& layout, int max_iterations, const Start& start,
                   Dispatch& found) {
  found.outcome = Search(std::move(data), layout, max_iterations, found).run(start);
}

}  // namespace gridlane::opf
