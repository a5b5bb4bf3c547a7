#include "gridlane/controls/interior_newton.hpp"

#include <algorithm>
#include <cmath>

#include "gridlane/controls/reactive_limits.hpp"
#include "gridlane/parallel/threads.hpp"

namespace gridlane {
namespace {

// These were tuned on random networks; nothing is proved of them.
constexpr double kFirstMu = 1e-3, kLeastMu = 1e-13;
constexpr double kLastProduct = 1e-9, kLastMismatch = 1e-4;
constexpr double kDrag = 5;  // a made-up dQ/dlnV per p.u. of range, which steers towards the upper branch
constexpr double kLongestLnStep = 0.25;
constexpr int kMostInteriorSteps = 25;
constexpr int kMostIdleSteps = 8;  // in which the residual does not fall by 30 %

constexpr double kNoLimit = 1e3, kWidestScale = 10, kNarrowestRange = 1e-6;  // p.u.

struct Member {
  [[nodiscard]] double output_at(double level) const { return std::clamp(offset + share * level, low, high); }
  [[nodiscard]] double level_at(double output) const { return (output - offset) / share; }

  const Source* source;
  double share, offset;
  Complex fixed;             // its bus's specified power without it
  double low = 0, high = 0;  // at the present voltage
  double slope = 0;          // of its output by the plant's
  double voltage_slope = 0;  // of its output by ln V, as the limits go with the voltage
};

struct Plant {
  [[nodiscard]] double droop() const { return a / below + b / above; }
  [[nodiscard]] double product() const { return (a * below + b * above) / (2 * scale); }

  int bus;        // that it holds
  int node, row;  // of its group in the matrix and in the residual, or -1
  std::vector<Member> members;
  double scale = 0, below = 0, above = 0, a = 0, b = 0;  // s, q - lo and hi - q
  double level = 0, gap = 0, wanted = 0;                 // `wanted` is the right-hand side of its droop
};

class InteriorNewton {
 public:
  InteriorNewton(Equations& equations, const SolveOptions& options)
      : equations_(equations), model_(*equations.model), options_(options) {
    find_plants();
  }

  Outcome solve() {
    double first = 0;
    double best = kInfinity;
    Outcome outcome;
    for (int idle = 0;; ++outcome.iterations) {
      const double size = evaluate();
      if (largest_product_ < kLastProduct && largest_mismatch_ < kLastMismatch)
        outcome.status = Status::kSolved;
      idle = size < std::max(0.7 * best, 1e-6) ? 0 : idle + 1;
      if (idle == 0) best = size;
      const bool spent = outcome.iterations >= std::min(kMostInteriorSteps, options_.max_iterations);
      if (outcome.converged() || idle == kMostIdleSteps || spent || !std::isfinite(size)) break;
      if (outcome.iterations == 0) {
        first = size;
      } else {
        mu_ = std::max(mean_product_ * std::min(0.5, 30 * std::sqrt(mean_product_)), kLeastMu);
      }
      checkpoint();
      if (!find_step(kDrag * std::min(1.0, size / first))) break;
      // Each variable keeps a fifth of its distance from its bound, and less near the end.
      take_step(std::clamp(std::max(1e3 * mu_, 30 * size), 1e-4, 0.2));
    }
    choose_limits();
    outcome.mismatch = equations_.evaluate().largest;
    return outcome;
  }

 private:
  [[nodiscard]] double square_at(int bus) const { return squared(equations_.state.voltage[bus]); }

  // Returns the plant's lo and hi.
  Pair update_limits(Plant& plant) const {
    Pair total{};
    for (Member& member : plant.members) {
      const Source& source = *member.source;
      const bool limited = is_limited_by(options_.limits, model_, source);
      const double square = square_at(source.bus);
      member.low = limited ? std::max(source.q_min + source.of_q_min.at(square), -kNoLimit) : -kNoLimit;
      member.high = limited ? std::min(source.q_max + source.of_q_max.at(square), kNoLimit) : kNoLimit;
      member.high = std::max(member.high, member.low);
      total += Pair{member.low, member.high};
    }
    return total;
  }

  // Each starts as near to no output as it can, a quarter of its scale from either limit.
  void add_plant(int bus, int node, std::span<const int> sources) {
    Plant plant{bus, node, node < 0 ? -1 : next_row_, {}};
    for (const int s : sources) {
      const Source& source = model_.sources[s];
      plant.members.push_back({&source, node < 0 ? 1 : source.share, source.offset, 0});
    }
    const Pair range = update_limits(plant);
    if (range[1] - range[0] < kNarrowestRange) {
      for (const int s : sources) equations_.state.controls.limits[s] = Limit::kUpper;
      return;
    }
    plant.scale = std::min(range[1] - range[0], kWidestScale);
    const double output = std::clamp(0.0, range[0] + plant.scale / 4, range[1] - plant.scale / 4);
    plant.below = output - range[0];
    plant.above = range[1] - output;
    plant.a = mu_ * plant.scale / plant.below;
    plant.b = mu_ * plant.scale / plant.above;
    next_row_ += node >= 0;
    plants_.push_back(std::move(plant));
  }

  // To the equations, every plant's output is a fixed injection.
  void find_plants() {
    equations_.state.shared.clear();
    equations_.state.controls.limits.assign(model_.sources.size(), Limit::kNone);
    for (const RegulationGroup& group : model_.groups) add_plant(group.bus, group.node, group.sources);
    for (int s = 0; s < std::ssize(model_.sources); ++s) {
      const Source& source = model_.sources[s];
      if (source.group < 0 && is_limited_by(options_.limits, model_, source))
        add_plant(source.bus, -1, {&s, 1});
    }
    equations_.prepare();
    for (Plant& plant : plants_) {
      for (Member& member : plant.members) {
        equations_.held[member.source->bus] &= kAngleHeld;
        member.fixed = equations_.specified[member.source->bus];
      }
    }
  }

  // The members' total is piecewise linear in their level, with a corner wherever one reaches a limit.
  static void share_out(Plant& plant, double output) {
    if (plant.node < 0) {
      plant.level = plant.members[0].level_at(output);
      return;
    }
    const auto total_at = [&](double level) {
      double total = 0;
      for (const Member& member : plant.members) total += member.output_at(level);
      return total;
    };
    double corner = kInfinity;
    for (const Member& member : plant.members) corner = std::min(corner, member.level_at(member.low));
    const auto is_free = [](const Member& member, double level) {
      return member.level_at(member.low) <= level && level < member.level_at(member.high);
    };
    for (const Member& member : plant.members) {
      for (const double level : {member.level_at(member.low), member.level_at(member.high)}) {
        const auto moves_on = [&](const Member& other) { return is_free(other, level); };
        if (level > corner && total_at(level) <= output && std::ranges::any_of(plant.members, moves_on))
          corner = level;
      }
    }
    double free_share = 0;
    for (const Member& member : plant.members) free_share += is_free(member, corner) ? member.share : 0;
    for (Member& member : plant.members)
      member.slope = is_free(member, corner) ? member.share / free_share : 0;
    plant.level = corner + (output - total_at(corner)) / free_share;
  }

  // Limits that go with the voltage take the output along, at the same fraction of the range.
  void inject(Plant& plant) {
    const Pair range = update_limits(plant);
    const double growth = (range[1] - range[0]) / (plant.below + plant.above);
    plant.below *= growth;
    plant.above *= growth;
    share_out(plant, plant.below < plant.above ? range[0] + plant.below : range[1] - plant.above);
    for (Member& member : plant.members) {
      const Source& source = *member.source;
      const double output = member.output_at(plant.level);
      const double square = square_at(source.bus);
      const double fraction = (output - member.low) / std::max(member.high - member.low, kNarrowestRange);
      member.voltage_slope =
          std::lerp(source.of_q_min.slope(square), source.of_q_max.slope(square), fraction);
      equations_.specified[source.bus] = member.fixed + Complex(0, output - member.offset);
    }
  }

  // Returns the length of the whole residual, in p.u. of voltage.
  double evaluate() {
    for (Plant& plant : plants_) inject(plant);
    equations_.evaluate();
    double squares = largest_mismatch_ = largest_product_ = mean_product_ = 0;
    const auto add_balance = [&](Pair mismatch, int bus) {
      largest_mismatch_ = std::max({largest_mismatch_, std::abs(mismatch[0]), std::abs(mismatch[1])});
      squares += (mismatch[0] * mismatch[0] + mismatch[1] * mismatch[1]) /
                 std::max(squared(model_.diagonal[bus]), kNarrowestRange);
    };
    int row = 0;
    for (; row < model_.size(); ++row) add_balance(equations_.residual[row], row);
    for (const SlackGroup& group : model_.slack_groups)
      add_balance(equations_.residual[row++], group.reference);
    for (Plant& plant : plants_) {
      plant.gap = std::log(std::sqrt(square_at(plant.bus)) / model_.set_point[plant.bus]);
      squares += std::pow(plant.gap - plant.a + plant.b, 2);
      largest_product_ = std::max(largest_product_, 2 * plant.product());
      mean_product_ += plant.product() / static_cast<double>(plants_.size());
    }
    return std::sqrt(squares);
  }

  // A lone source's dq is eliminated into its bus's row of Q. A group's is the unknown of its node.
  bool find_step(double drag) {
    const SparseRows& neighbours = model_.grid->pattern.neighbours;
    BlockMatrix& matrix = equations_.linearize();
    step_ = equations_.residual;
    for (Plant& plant : plants_) {
      plant.wanted = mu_ * plant.scale * (1 / plant.below - 1 / plant.above) - plant.gap;
      for (const Member& member : plant.members) {
        const int bus = member.source->bus;
        matrix.diagonal[bus].d +=
            drag * std::min(member.high - member.low, kWidestScale) - member.voltage_slope;
        if (plant.node >= 0)
          matrix.off_diagonal[neighbours.find(bus, plant.node)].c = -kGroupUnit * member.slope;
      }
      if (plant.node < 0) {
        matrix.diagonal[plant.bus].d += 1 / plant.droop();
        step_[plant.bus][1] += plant.wanted / plant.droop();
      } else {
        const double scale = 1 / (1 + plant.droop());
        matrix.diagonal[plant.node].a = scale * plant.droop() * kGroupUnit;
        matrix.off_diagonal[neighbours.find(plant.node, plant.bus)].b = scale;
        step_[plant.row] = Pair{scale * plant.wanted, 0};
      }
    }
    if (!equations_.lu.factorize(matrix, equations_.borders())) return false;
    equations_.solve(step_);
    return true;
  }

  // There is no line search, and each variable is cut short by itself.
  void take_step(double keep) {
    double longest = 0;
    for (int bus = 0; bus < model_.size(); ++bus) longest = std::max(longest, std::abs(step_[bus][1]));
    const double length = std::min(1.0, kLongestLnStep / longest);
    for (Plant& plant : plants_) {
      const double dq = plant.node < 0 ? (plant.wanted - step_[plant.bus][1]) / plant.droop()
                                       : std::exchange(step_[plant.row], Pair{})[0];
      const double da = (mu_ * plant.scale - plant.a * dq) / plant.below - plant.a;
      const double db = (mu_ * plant.scale + plant.b * dq) / plant.above - plant.b;
      plant.a = std::max(plant.a + length * da, keep * plant.a);
      plant.b = std::max(plant.b + length * db, keep * plant.b);
      const double taken = std::clamp(length * dq, (keep - 1) * plant.below, (1 - keep) * plant.above);
      plant.below += taken;
      plant.above -= taken;
    }
    equations_.advance(step_, length);
  }

  void choose_limits() {
    State& state = equations_.state;
    for (const Plant& plant : plants_) {
      const double level = plant.below < plant.a * plant.scale   ? -kInfinity
                           : plant.above < plant.b * plant.scale ? kInfinity
                                                                 : plant.level;
      for (const Member& member : plant.members) {
        const Source& source = *member.source;
        const double output = member.output_at(level);
        const bool stopped = std::abs(output) < kNoLimit && (output == member.low || output == member.high);
        const Limit side = level < member.level_at(member.high) ? Limit::kLower : Limit::kUpper;
        state.controls.limits[model_.source_at[source.bus]] = stopped ? side : Limit::kNone;
        if (source.group >= 0) state.shared[model_.slack_groups.size() + source.group] = plant.level;
      }
    }
    equations_.prepare();
  }

  Equations& equations_;
  const Model& model_;
  const SolveOptions& options_;
  std::vector<Plant> plants_;
  std::vector<Pair> step_;
  int next_row_ = model_.size() + static_cast<int>(model_.slack_groups.size());
  double mu_ = kFirstMu;
  double largest_mismatch_ = 0, largest_product_ = 0, mean_product_ = 0;
};

}  // namespace

Outcome interior_newton(Equations& equations, const SolveOptions& options) {
  return InteriorNewton(equations, options).solve();
}

}  // namespace gridlane
