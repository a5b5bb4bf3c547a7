// A network of positive conductances on a pattern, solved by the star-mesh transform.
//
// The transform only adds, multiplies and divides, so conductances of any size lose no digits, and the last
// bus of a part without a ground gets a pivot of exactly zero. That bus then counts as grounded.
#pragma once

#include <span>
#include <vector>

#include "gridlane/linalg/tree_paths.hpp"

namespace gridlane {

class Conductances {
 public:
  explicit Conductances(const Pattern& pattern)
      : pattern_(&pattern),
        links_(pattern.upper.entries()),
        to_ground_(pattern.size),
        grounded_(pattern.size) {}

  // Of two neighbours.
  [[nodiscard]] int entry(int one, int other) const {
    return pattern_->upper.find(std::min(one, other), std::max(one, other));
  }

  void join(int entry, double conductance) { links_[entry] += conductance; }
  void ground(int bus);
  void factorize();

  [[nodiscard]] bool is_grounded(int bus) const { return grounded_[bus]; }

  // From currents to potentials, in place.
  void solve(std::span<double> x) const;

  // The potential of `high` over `low`, per unit of current in at `in` and out at `out`. -1 is the ground.
  double transfer(int in, int out, int high, int low);

 private:
  template <class Buses>
  void substitute(const Buses& buses, std::span<double> x) const;

  const Pattern* pattern_;
  std::vector<double> links_;      // per entry of Pattern::upper; once factorised, over their row's pivot
  std::vector<double> to_ground_;  // per bus; once factorised, the inverse of its pivot
  std::vector<bool> grounded_;
  TreePaths paths_;
  std::vector<double> work_;
};

}  // namespace gridlane
