#include <array>

#include "gridlane/linalg/changed_solver.hpp"
#include "gridlane/linalg/low_rank.hpp"

GRIDLANE_BEGIN_TARGET
namespace {

class ChangedLanes final : public ChangedSolver {
 public:
  void solve(const Factors& factors, std::span<const Pair> common,
             std::span<const ChangedSystem* const> systems) override {
    x_.resize(common.size());
    for (std::size_t i = 0; i < common.size(); ++i)
      x_[i] = {spread(common[i][0]).low, spread(common[i][1]).low};
    std::array<const RowChanges*, kHalfLanes> changes{};
    for (int lane = 0; lane < std::ssize(systems); ++lane) {
      if (!systems[lane]) continue;
      changes[lane] = &systems[lane]->matrix;
      for (const auto& [bus, value] : systems[lane]->right_hand_side) {
        x_[bus].first[lane] += value[0];
        x_[bus].second[lane] += value[1];
      }
    }
    update_.prepare(factors, changes);
    substitute_forward(factors, x_.data());
    update_.correct(x_.data());
    substitute_backward(factors, x_.data());
  }

  void read(int lane, std::span<double> solution) const override {
    for (std::size_t i = 0; i < x_.size(); ++i) solution[i] = x_[i].first[lane];
  }

 private:
  std::vector<Two<Doubles>> x_;
  LowRankUpdate<double, Doubles, 2> update_;
};

}  // namespace

std::unique_ptr<ChangedSolver> make_changed_solver() { return std::make_unique<ChangedLanes>(); }

GRIDLANE_END_TARGET
