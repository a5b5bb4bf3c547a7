// The connected parts of a graph, by union and find.
#pragma once

#include <algorithm>
#include <numeric>
#include <vector>

namespace gridlane {

class Parts {
 public:
  explicit Parts(int size) : leader_(size) { std::iota(leader_.begin(), leader_.end(), 0); }

  // The highest member of its part.
  int find(int item) {
    while (leader_[item] != item) item = leader_[item] = leader_[leader_[item]];
    return item;
  }

  void join(int one, int other) {
    one = find(one);
    other = find(other);
    leader_[std::min(one, other)] = std::max(one, other);
    any_joined_ = true;
  }

  [[nodiscard]] bool any_joined() const { return any_joined_; }

  // What `find` gives for each.
  std::vector<int> leaders() && {
    for (auto item = leader_.rbegin(); item != leader_.rend(); ++item) *item = leader_[*item];
    return std::move(leader_);
  }

 private:
  std::vector<int> leader_;
  bool any_joined_ = false;
};

}  // namespace gridlane
