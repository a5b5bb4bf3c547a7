// The lanes' injections for rough steps: in single precision, and less what each bus supplies at the anchor.
// Only for *_kernels.cpp files.
#pragma once

#include <utility>
#include <vector>

#include "gridlane/lanes/injections.hpp"

GRIDLANE_BEGIN_TARGET

class ExtraPower {
 public:
  struct View {
    GRIDLANE_INLINE const Two<Floats>& operator[](std::ptrdiff_t bus) const { return values[slots[bus]]; }

    const int* slots;
    const Two<Floats>* values;
  };

  explicit ExtraPower(const Model& model) : slots_(model.size()), values_(model.size() + 1) {
    values_[0] = Two<Floats>{};
  }

  void use(const Anchor& anchor) {
    supplied_ = anchor.equations().supplied.data();
    is_anchors_ = false;
  }

  void start(const LaneInjections& injections) {
    if (std::exchange(is_anchors_, !injections.are_given()) && is_anchors_) return follow_slack(injections);
    const LaneInjections::View given = injections.view();
    int count = 0;
    for (std::ptrdiff_t bus = 0, size = std::ssize(slots_); bus < size; ++bus) {
      const Two<Floats> extra{part<0>(given, bus), part<1>(given, bus)};
      const bool matters =
          lanes_where(larger_size(larger_size(Floats{}, extra.first), extra.second) > kNegligible) != 0;
      store(values_[count + 1], extra);
      count += matters;
      slots_[bus] = matters ? count : 0;
    }
    count_ = count;
  }

  void follow_slack(const LaneInjections& injections) {
    const LaneInjections::View given = injections.view();
    for (const int bus : injections.open_buses()) {
      if (slots_[bus] == 0) values_[slots_[bus] = ++count_].second = Floats{};
      values_[slots_[bus]].first = part<0>(given, bus);
    }
  }

  [[nodiscard]] View view() const { return {slots_.data(), values_.data()}; }

 private:
  static constexpr float kNegligible = 1e-8F;

  template <int kPart>
  GRIDLANE_INLINE Floats part(const LaneInjections::View& given, std::ptrdiff_t bus) const {
    const Complex common = given.common[bus] - supplied_[bus];
    return narrow(spread(kPart == 0 ? common.real() : common.imag()) + given.own(bus, kPart));
  }

  const Complex* supplied_ = nullptr;
  bool is_anchors_ = false;  // but for the slack
  std::vector<int> slots_;
  LaneArray<Two<Floats>> values_;  // the first is zero, and serves every bus that has none
  int count_ = 0;
};

GRIDLANE_END_TARGET
