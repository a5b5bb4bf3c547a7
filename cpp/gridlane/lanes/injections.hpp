// The lanes' loads and generation. Only for *_kernels.cpp files.
#pragma once

#include <algorithm>
#include <array>
#include <numeric>
#include <span>
#include <vector>

#include "gridlane/lanes/lane_solver.hpp"
#include "gridlane/lanes/transposes.hpp"
#include "gridlane/linalg/lane_substitution.hpp"
#include "gridlane/parallel/memory.hpp"

GRIDLANE_BEGIN_TARGET

// Spare lanes repeat the last scenario.
inline LaneRows lane_rows(std::span<const LaneCase> cases, const double* Scenario::* field) {
  LaneRows rows{};
  for (std::size_t lane = 0; lane < kLanes; ++lane)
    rows[lane] = cases[std::min(lane, cases.size() - 1)].scenario.*field;
  return rows;
}

// Generation less load per bus: the anchor's, and each lane's change. Most buses of a large grid have no
// change at all, and share one slot of zeros.
class LaneInjections {
 public:
  struct View {
    [[nodiscard]] GRIDLANE_INLINE const Wide& own(std::ptrdiff_t bus, int part) const {
      return changes[slots[2 * bus + part]];
    }
    [[nodiscard]] GRIDLANE_INLINE Two<Wide> at(std::ptrdiff_t bus) const {
      return {spread(common[bus].real()) + own(bus, 0), spread(common[bus].imag()) + own(bus, 1)};
    }

    const Complex* common;
    const int* slots;
    const Wide* changes;
  };

  explicit LaneInjections(const Model& model)
      : load(model.grid->load_shares.size()),
        model_(model),
        slots_(2 * std::size_t(model.size()), 0),
        changes_(1) {
    changes_[0] = Wide{};
  }

  void use(const Injections& own) {
    own_ = &own;
    common_.resize(model_.size());
    for (int bus = 0; bus < model_.size(); ++bus) common_[bus] = own.generation[bus] - own.load[bus];
    take_anchors_loads();
  }

  void read(std::span<const LaneCase> cases) {
    const Scenario& first = cases[0].scenario;
    given_ = first.load_p || first.load_q || first.gen_p || first.gen_q;
    open_buses_.clear();
    if (!given_ && own_slots_.empty() && model_.slack_groups.empty()) return;
    if (own_slots_.empty()) assign_slots();
    std::fill(slots_.begin(), slots_.end(), 0);
    if (std::exchange(loads_given_, first.load_p || first.load_q) && !(first.load_p && first.load_q))
      take_anchors_loads();
    read_part<0>(lane_rows(cases, &Scenario::load_p), lane_rows(cases, &Scenario::gen_p));
    read_part<1>(lane_rows(cases, &Scenario::load_q), lane_rows(cases, &Scenario::gen_q));
  }

  // Until the next `read`, a bus's change of P may be edited through `opened`.
  GRIDLANE_INLINE void open(int bus) {
    if (std::exchange(slots_[2 * bus], own_slots_[2 * bus]) == 0) store(opened(bus), Wide{});
    open_buses_.push_back(bus);
  }
  GRIDLANE_INLINE Wide& opened(int bus) { return changes_[own_slots_[2 * bus]]; }
  [[nodiscard]] std::span<const int> open_buses() const { return open_buses_; }

  // Whether the lanes have loads or generation of their own.
  [[nodiscard]] bool are_given() const { return given_; }
  [[nodiscard]] View view() const { return {common_.data(), slots_.data(), changes_.data()}; }

  LaneArray<Two<Wide>> load;  // only where loads depend on voltage

 private:
  void take_anchors_loads() {
    for (std::size_t bus = 0; bus < load.size(); ++bus)
      load[bus] = {spread(own_->load[bus].real()), spread(own_->load[bus].imag())};
  }

  // Gives slots to the loads' buses, then the generators', then the rest. The slots in use then lie close
  // together, in the order of the sweeps.
  void assign_slots() {
    own_slots_.resize(slots_.size());
    changes_.resize(slots_.size() + 1);
    const auto kind = [&](int bus) {
      return own_->load[bus] != 0.0 ? 0 : own_->generation[bus] != 0.0 ? 1 : 2;
    };
    std::array<int, 4> next{1, 0, 0, 0};
    for (int bus = 0; bus < model_.size(); ++bus) next[kind(bus) + 1] += 2;
    std::partial_sum(next.begin(), next.end(), next.begin());
    for (int place = 0; place < std::ssize(own_slots_); ++place) own_slots_[place] = next[kind(place / 2)]++;
  }

  template <int kPart>
  void read_part(const LaneRows& loads, const LaneRows& outputs) {
    const auto part = [](Complex z) { return kPart == 0 ? z.real() : z.imag(); };
    const Grid& grid = *model_.grid;
    const double per_unit = 1 / grid.base_mva;
    if (loads[0]) {
      const int* const position = grid.pattern.position.data();
      const Complex* const own_load = own_->load.data();
      const int* const own_slots = own_slots_.data();
      int* const slots = slots_.data();
      Wide* const changes = changes_.data();
      Two<Wide>* const drawn = load.empty() ? nullptr : load.data();

      for_each_column(loads, grid.bus_count, [&](int row, const Wide& mw) {
        const int bus = position[row];
        const Wide change = part(own_load[bus]) - per_unit * mw;

        const int slot = all_zero(change) ? 0 : own_slots[2 * bus + kPart];
        slots[2 * bus + kPart] = slot;
        store(changes[slot], change);
        if (drawn) (kPart == 0 ? drawn[bus].first : drawn[bus].second) = per_unit * mw;
      });
    }
    if (!outputs[0]) return;
    for_each_column(outputs, grid.unit_count, [&](int g, const Wide& mw) {
      const Generator& unit = grid.generators[g];
      if (!model_.generator_on[g] || (kPart == 1 && !model_.has_fixed_q(unit))) return;
      const int place = 2 * unit.bus + kPart;
      store(changes_[own_slots_[place]], changes_[slots_[place]] - (part(own_->schedule[g]) - per_unit * mw));
      slots_[place] = own_slots_[place];
    });
  }

  const Model& model_;
  const Injections* own_ = nullptr;
  bool given_ = false, loads_given_ = false;  // by the last group
  std::vector<int> open_buses_;
  std::vector<Complex> common_;
  std::vector<int> slots_;      // in `changes_`, for each bus's P and Q
  std::vector<int> own_slots_;  // the slot that each has while it is not zero
  LaneArray<Wide> changes_;     // the first is zero
};

GRIDLANE_END_TARGET
