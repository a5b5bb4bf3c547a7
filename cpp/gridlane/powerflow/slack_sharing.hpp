// How the units of a slack group share their island's imbalance. Both solvers use it.
//
// Unit u adds clamp(share_u level, down_u, up_u) to its schedule, with the level that makes these sum to the
// imbalance. Without limits that is share_u times the imbalance. What is left once every unit has stopped
// falls to the reference.
#pragma once

#include <algorithm>
#include <span>
#include <vector>

#include "gridlane/network/model.hpp"

namespace gridlane {

// How far a unit that has been moved from its schedule stands above PMAX (positive) or under PMIN (negative).
inline double past_p_limit(double p_min, double p_max, double scheduled, double added) {
  constexpr double kNegligible = 1e-5;  // p.u.
  if (added > kNegligible && scheduled + added > p_max + kNegligible) return scheduled + added - p_max;
  if (added < -kNegligible && scheduled + added < p_min - kNegligible) return scheduled + added - p_min;
  return 0;
}

// The unit that has been pushed furthest past its limit.
struct Excess {
  void offer(int unit, double p) {
    if (std::abs(p) > std::abs(power)) *this = {p, unit};
  }

  double power = 0;
  int generator = -1;
};

class SlackSharing {
 public:
  struct Unit : SlackUnit {
    double scheduled, down, up, added;
  };

  // `scheduled(g)` is a generator's active power. One that is scheduled beyond a limit moves no further out.
  template <class Scheduled>
  void assign(const SlackGroup& group, bool limited, const Scheduled& scheduled) {
    units_.resize(group.units.size());
    std::ranges::transform(group.units, units_.begin(), [&](const SlackUnit& unit) {
      const double p = scheduled(unit.generator);
      return Unit{unit, p, limited ? std::min(unit.p_min - p, 0.0) : -kInfinity,
                  limited ? std::max(unit.p_max - p, 0.0) : kInfinity, 0};
    });
  }

  // Leaves its share to the others.
  void drop(int generator);

  void share_out(double imbalance);

  [[nodiscard]] std::span<const Unit> units() const { return units_; }
  [[nodiscard]] double rest() const { return rest_; }

  // Calls visit(generator, what it adds), once each, where the generator `slack` takes the rest.
  template <class Visit>
  void for_each_unit(int slack, const Visit& visit) const {
    double of_slack = rest_;
    for (const Unit& unit : units_) {
      if (unit.generator == slack) {
        of_slack += unit.added;
      } else {
        visit(unit.generator, unit.added);
      }
    }
    visit(slack, of_slack);
  }

  // The part of a further imbalance that a unit would take. If none takes any, the reference does.
  [[nodiscard]] double slope(const Unit& unit) const { return is_free(unit) ? unit.share / free_share_ : 0; }
  [[nodiscard]] double slope_of(int generator) const;
  [[nodiscard]] bool all_stopped() const { return free_share_ == 0; }

 private:
  [[nodiscard]] bool is_free(const Unit& unit) const {
    const double asked = unit.share * level_;
    return unit.share > 0 && (rising_ ? asked < unit.up : asked > unit.down);
  }

  std::vector<Unit> units_;
  double level_ = 0, free_share_ = 1, rest_ = 0;
  bool rising_ = true;
};

}  // namespace gridlane
