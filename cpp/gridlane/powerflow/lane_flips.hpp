// One lane's dense system for the sources that it has flipped; see lane_limits.hpp. Only for *_kernels.cpp
// files.
#pragma once

#include <algorithm>
#include <vector>

#include "gridlane/parallel/lanes.hpp"
#include "gridlane/powerflow/anchor.hpp"

GRIDLANE_BEGIN_TARGET

// Holds the inverse of the flipped sources' responses to each other. Sources come and go one at a time, each
// by a rank-one update. Here the vectors run along a column, not across lanes.
class FlipSystem {
 public:
  void clear() { sources_.clear(); }

  [[nodiscard]] const std::vector<int>& sources() const { return sources_; }

  void toggle(const Anchor& anchor, int source) {
    const auto place =
        static_cast<int>(std::find(sources_.begin(), sources_.end(), source) - sources_.begin());
    place < size() ? remove(place) : add(anchor, source);
  }

  // Multiplies by the inverse: reads value(k) for each source, and leaves the product in `solution`.
  template <class Value>
  void solve(const Value& value) {
    std::fill_n(left_.begin(), vectors(), One<Floats>{});
    for (int j = 0; j < size(); ++j) add_multiple(left_.data(), value(j), column(j));
  }
  [[nodiscard]] float solution(int k) const { return left_[k / kLanes].value[k % kLanes]; }

 private:
  using Column = One<Floats>*;

  [[nodiscard]] int size() const { return static_cast<int>(sources_.size()); }
  [[nodiscard]] int vectors() const { return (size() + kLanes - 1) / kLanes; }
  Column column(int j) { return &inverse_[static_cast<std::size_t>(j) * stride_]; }
  static float& at(Column values, int i) { return reinterpret_cast<float*>(values)[i]; }

  GRIDLANE_INLINE void add_multiple(Column target, float factor, Column source) const {
    for (int v = 0, count = vectors(); v < count; ++v) target[v].value += factor * source[v].value;
  }

  void make_room() {
    if (size() < stride_ * kLanes) return;
    const int stride = stride_ + stride_ / 2 + 1;
    std::vector<One<Floats>> larger(static_cast<std::size_t>(stride) * stride * kLanes);
    for (int j = 0; j < size(); ++j)
      std::copy_n(column(j), stride_, &larger[static_cast<std::size_t>(j) * stride]);
    inverse_.swap(larger);
    stride_ = stride;
    left_.resize(stride);
    row_.resize(stride);
    right_.resize(static_cast<std::size_t>(stride) * kLanes);
  }

  // inv([A b; c' d]) = [inv(A) 0; 0 0] + [u; -1] [v; -1]' / (d - c' u), with u = inv(A) b and v' = c' inv(A).
  void add(const Anchor& anchor, int source) {
    make_room();
    const int last = size();
    const std::vector<float>& response = anchor.response_to(source);
    std::fill(left_.begin(), left_.end(), One<Floats>{});
    std::fill(row_.begin(), row_.end(), One<Floats>{});
    responses_.resize(last);
    for (int j = 0; j < last; ++j) at(row_.data(), j) = responses_[j][source];
    float pivot = response[source];
    for (int j = 0; j < last; ++j) {
      const Column entries = column(j);
      if (last % kLanes == 0) entries[last / kLanes] = One<Floats>{};
      Floats products{};
      for (int v = 0, count = vectors(); v < count; ++v) products += row_[v].value * entries[v].value;
      add_multiple(left_.data(), response[sources_[j]], entries);
      right_[j] = sum_of_lanes(products);
      pivot -= right_[j] * response[sources_[j]];
    }
    sources_.push_back(source);
    responses_.push_back(response.data());
    at(left_.data(), last) = right_[last] = -1;
    std::fill_n(column(last), vectors(), One<Floats>{});
    for (int j = 0; j <= last; ++j) add_multiple(column(j), right_[j] / pivot, left_.data());
  }

  // The inverse of a principal submatrix is the Schur complement in the inverse. The last source fills the
  // gap.
  void remove(int place) {
    const int last = size() - 1;
    const float pivot = at(column(place), place);
    for (int j = 0; j <= last; ++j) {
      if (j == place) continue;
      const Column entries = column(j);
      add_multiple(entries, -at(entries, place) / pivot, column(place));
      at(entries, place) = at(entries, last);
      at(entries, last) = 0;
    }
    if (place != last) std::copy_n(column(last), vectors(), column(place));
    sources_[place] = sources_[last];
    responses_[place] = responses_[last];
    sources_.pop_back();
  }

  std::vector<int> sources_;
  std::vector<const float*> responses_;
  int stride_ = 0;                    // vectors per column
  std::vector<One<Floats>> inverse_;  // zero below the last source's row, up to the end of that vector
  std::vector<One<Floats>> left_, row_;
  std::vector<float> right_;
};

GRIDLANE_END_TARGET
