// Which outages split the network, found from the graph alone.
#pragma once

#include <cstdint>
#include <span>
#include <vector>

#include "gridlane/network/model.hpp"

namespace gridlane {

// Every branch off a spanning forest gets a random 64-bit label, and a branch of the forest the XOR of the
// labels of the loops through it. A loop crosses a cut an even number of times, so a cut's labels XOR to
// zero; any other set's do with probability 2^-64 (Pritchard and Thurimella's sampling of the cycle space).
class Cuts {
 public:
  explicit Cuts(const Model& model);

  [[nodiscard]] const Model& model() const { return model_; }

  [[nodiscard]] bool is_bridge(int branch) const { return model_.branch_on[branch] && label_[branch] == 0; }

  // Whether some of these branches form a cut. They must be distinct; those that are off do not count.
  [[nodiscard]] bool split_by(std::span<const int> branches) const;

  // The buses that a bridge separates from its island's first reference.
  [[nodiscard]] std::span<const int> beyond(int bridge) const;

  [[nodiscard]] int island_size(int island) const { return island_size_[island]; }

 private:
  const Model& model_;
  std::vector<std::uint64_t> label_;
  std::vector<int> preorder_, place_, subtree_, island_size_;
};

}  // namespace gridlane
