// One lane's dense system for the sources that it has flipped; see lane_limits.hpp. Only for *_kernels.cpp
// files.
#pragma once

#include <algorithm>
#include <span>
#include <vector>

#include "gridlane/linalg/growing_lu.hpp"
#include "gridlane/powerflow/anchor.hpp"

GRIDLANE_BEGIN_TARGET

// The flipped sources' responses to each other. Each flip adds an equation and an unknown. So does a flip
// back: its equation sets the earlier unknown to zero, and its unknown takes up the earlier equation.
class FlipSystem {
 public:
  void clear() {
    flips_.clear();
    lu_.clear();
  }

  [[nodiscard]] int size() const { return lu_.size(); }

  // `scratch` is the caller's, so that all lanes use the same cache lines.
  void toggle(const Anchor& anchor, std::span<const int> sources, std::vector<One<Floats>>& scratch) {
    const int old = size();
    for (const int source : sources) {
      int earlier = old - 1;
      while (earlier >= 0 && !(flips_[earlier].stands && flips_[earlier].source == source)) --earlier;
      if (earlier >= 0) flips_[earlier].stands = false;
      flips_.push_back(
          {earlier < 0 ? anchor.response_to(source).data() : nullptr, source, earlier, earlier < 0});
    }
    scratch.resize(std::max(scratch.size(), 2 * flips_.size()));
    while (size() < std::ssize(flips_)) take_up(scratch.data(), scratch.data() + flips_.size());
  }

  // Calls give(source, value) with the right-hand sides that make up for unmet(source) at every flipped
  // source.
  template <class Unmet, class Give>
  void solve(const Unmet& unmet, const Give& give, std::vector<One<Floats>>& scratch) {
    One<Floats>* const x = scratch.data();
    std::fill_n(x, GrowingLU::vectors(size()), One<Floats>{});
    for (int i = 0; i < size(); ++i)
      GrowingLU::element(x, i) = flips_[i].stands ? unmet(flips_[i].source) : 0;
    lu_.solve(x);
    for (int i = 0; i < size(); ++i) {
      if (flips_[i].stands) give(flips_[i].source, GrowingLU::element(x, i));
    }
  }

 private:
  struct Flip {
    const float* response;  // null for a flip back
    int source, undoes;
    bool stands;
  };

  // Adds the next few flips to the factors.
  void take_up(One<Floats>* columns, One<Floats>* rows) {
    const int first = size();
    const int count = std::min(kLanes, static_cast<int>(flips_.size()) - first);
    const Flip* const flips = flips_.data();
    for (int i = 0; i < first + count; ++i) {
      columns[i].value = rows[i].value = Floats{};
      const Flip flip = flips[i];
      for (int lane = 0; flip.response && lane < count; ++lane) {
        const Flip& added = flips[first + lane];
        const float cancels = added.undoes == i ? 1 : 0;
        GrowingLU::element(&columns[i], lane) = added.response ? added.response[flip.source] : cancels;
        GrowingLU::element(&rows[i], lane) = added.response ? flip.response[added.source] : cancels;
      }
    }
    lu_.grow(count, columns, rows);
  }

  std::vector<Flip> flips_;
  GrowingLU lu_;
};

GRIDLANE_END_TARGET
