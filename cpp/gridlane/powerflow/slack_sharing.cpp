#include "gridlane/powerflow/slack_sharing.hpp"

namespace gridlane {

void SlackSharing::drop(int generator) {
  const auto unit = std::ranges::find(units_, generator, &Unit::generator);
  if (unit != units_.end()) unit->share = 0;
}

double SlackSharing::slope_of(int generator) const {
  const auto unit = std::ranges::find(units_, generator, &Unit::generator);
  return unit == units_.end() ? 0 : slope(*unit);
}

// Newton's method from zero. The sum is concave on that side, so the level only moves outwards, and each
// round that does not end it stops another unit.
void SlackSharing::share_out(double imbalance) {
  level_ = 0;
  rising_ = !(imbalance < 0);
  for (double free_before = kInfinity;; level_ += rest_ / free_share_) {
    rest_ = imbalance;
    free_share_ = 0;
    for (Unit& unit : units_) {
      unit.added = std::clamp(unit.share * level_, unit.down, unit.up);
      rest_ -= unit.added;
      free_share_ += is_free(unit) ? unit.share : 0;
    }
    if (all_stopped()) return;
    if (!(free_share_ < free_before)) break;
    free_before = free_share_;
  }
  rest_ = 0;
}

}  // namespace gridlane
