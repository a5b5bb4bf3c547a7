// The buses on the paths from a few buses to the root of the elimination tree.
//
// A forward substitution of a sparse right-hand side changes no others, and a backward substitution needs no
// others to find the unknowns at those few.
#pragma once

#include <algorithm>
#include <cstdint>
#include <span>
#include <vector>

#include "gridlane/linalg/pattern.hpp"

namespace gridlane {

class TreePaths {
 public:
  void clear() {
    for (const int bus : buses_) taken_[bus] = 0;
    buses_.clear();
  }

  void add(const Pattern& pattern, int bus) {
    taken_.resize(pattern.size);
    for (; bus >= 0 && !taken_[bus]; bus = pattern.parent(bus)) {
      taken_[bus] = 1;
      buses_.push_back(bus);
    }
  }

  // Into the order of elimination.
  void sort() {
    if (buses_.size() * 16 < taken_.size()) return std::sort(buses_.begin(), buses_.end());
    for (std::size_t bus = 0, found = 0; found < buses_.size(); found += taken_[bus++])
      buses_[found] = static_cast<int>(bus);
  }

  [[nodiscard]] std::span<const int> buses() const { return buses_; }

 private:
  std::vector<int> buses_;
  std::vector<std::uint8_t> taken_;
};

}  // namespace gridlane
