#include "gridlane/cases/cuts.hpp"

#include <algorithm>
#include <numeric>
#include <random>

namespace gridlane {

Cuts::Cuts(const Model& model)
    : model_(model),
      label_(model.branch_on.size(), 0),
      place_(model.size(), -1),
      subtree_(model.size(), 1),
      island_size_(model.islands, 0) {
  const std::vector<Branch>& branches = model.grid->branches;
  const int count = static_cast<int>(branches.size());
  std::vector<int> start(model.size() + 1, 0);
  for (int k = 0; k < count; ++k) {
    start[branches[k].from] += model.branch_on[k];
    start[branches[k].to] += model.branch_on[k];
  }
  std::partial_sum(start.begin(), start.end(), start.begin());
  std::vector<int> incident(start.back());
  for (int k = 0; k < count; ++k) {
    if (model.branch_on[k]) incident[--start[branches[k].from]] = incident[--start[branches[k].to]] = k;
  }
  const auto across = [&](int k, int bus) { return branches[k].from + branches[k].to - bus; };

  constexpr int kUnreached = -2;
  std::vector<int> up(model.size(), kUnreached);  // the branch to the parent
  std::vector<int> stack;
  preorder_.reserve(model.size());
  for (const int root : model.references) {
    if (up[root] != kUnreached) continue;
    up[root] = -1;
    for (stack.push_back(root); !stack.empty();) {
      const int bus = stack.back();
      stack.pop_back();
      place_[bus] = static_cast<int>(preorder_.size());
      preorder_.push_back(bus);
      ++island_size_[model.island[bus]];
      for (int e = start[bus]; e < start[bus + 1]; ++e) {
        const int other = across(incident[e], bus);
        if (up[other] != kUnreached) continue;
        up[other] = incident[e];
        stack.push_back(other);
      }
    }
  }

  std::mt19937_64 random;  // NOLINT(bugprone-random-generator-seed): the same labels in every run
  std::vector<std::uint64_t> leaving(model.size(), 0);
  for (int k = 0; k < count; ++k) {
    if (!model.branch_on[k] || up[branches[k].from] == k || up[branches[k].to] == k) continue;
    label_[k] = random();
    leaving[branches[k].from] ^= label_[k];
    leaving[branches[k].to] ^= label_[k];
  }
  for (auto bus = preorder_.rbegin(); bus != preorder_.rend(); ++bus) {
    if (up[*bus] < 0) continue;
    label_[up[*bus]] = leaving[*bus];
    leaving[across(up[*bus], *bus)] ^= leaving[*bus];
    subtree_[across(up[*bus], *bus)] += subtree_[*bus];
  }
}

// Some subset XORs to zero if and only if the labels are linearly dependent over GF(2).
bool Cuts::split_by(std::span<const int> branches) const {
  if (branches.size() == 1) return is_bridge(branches[0]);
  std::vector<std::uint64_t> basis;
  for (const int branch : branches) {
    if (!model_.branch_on[branch]) continue;
    std::uint64_t label = label_[branch];
    for (const std::uint64_t earlier : basis) label = std::min(label, label ^ earlier);
    if (label == 0) return true;
    basis.push_back(label);
  }
  return false;
}

std::span<const int> Cuts::beyond(int bridge) const {
  const Branch& branch = model_.grid->branches[bridge];
  const int first = std::max(place_[branch.from], place_[branch.to]);
  return std::span(preorder_).subspan(first, subtree_[preorder_[first]]);
}

}  // namespace gridlane
