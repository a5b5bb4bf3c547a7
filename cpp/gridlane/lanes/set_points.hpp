// The voltage that each source holds, in each lane. Only for *_kernels.cpp files.
#pragma once

#include <span>
#include <vector>

#include "gridlane/lanes/injections.hpp"

GRIDLANE_BEGIN_TARGET

class LaneSetPoints {
 public:
  explicit LaneSetPoints(const Model& model) : model_(model), squares_(model.sources.size()) {
    for (int s = 0; s < std::ssize(squares_); ++s) changed_.push_back(s);
  }

  void start(std::span<const LaneCase> cases) {
    for (const int s : changed_) store(squares_[s], spread(of_model(s) * of_model(s)));
    changed_.clear();
    if (cases[0].scenario.gen_vm) read(lane_rows(cases, &Scenario::gen_vm));
    for (int lane = 0; lane < std::ssize(cases); ++lane) {
      if (!cases[lane].change) continue;
      const double* const given = cases[lane].scenario.gen_vm;
      for (const auto& source : cases[lane].change->sources) {
        const int unit = source.set_point_unit;
        const double set_point = unit < 0                  ? of_model(source.index)
                                 : is_given(unit) && given ? given[unit]
                                                           : source.set_point;
        squares_[source.index].set(lane, set_point * set_point);
        changed_.push_back(source.index);
      }
    }
  }

  // Squared. A member of a group has the group's.
  [[nodiscard]] GRIDLANE_INLINE const Wide& square(int source) const { return squares_[source]; }

 private:
  [[nodiscard]] double of_model(int source) const {
    return model_.set_point[model_.sources[source].held_bus];
  }

  // Scenarios do not list the shunts that stand as generators.
  [[nodiscard]] bool is_given(int unit) const { return unit < model_.grid->unit_count; }

  void read(const LaneRows& rows) {
    if (followers_.start.empty()) {
      followers_ =
          SparseRows::grouped(model_.grid->unit_count, static_cast<int>(squares_.size()), [&](int s) {
            const int unit = model_.sources[s].set_point_unit;
            return is_given(unit) ? unit : -1;
          });
    }
    for_each_column(rows, model_.grid->unit_count, [&](int unit, const Wide& set_point) {
      for (const int s : followers_.row(unit)) store(squares_[s], set_point * set_point);
    });
    changed_ = followers_.column;
  }

  const Model& model_;
  LaneArray<Wide> squares_;
  std::vector<int> changed_;  // the sources that may not have the model's
  SparseRows followers_;      // the sources that hold each unit's set-point
};

GRIDLANE_END_TARGET
