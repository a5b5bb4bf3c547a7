// What an outage does to the network, short of solving it.
#pragma once

#include <memory>
#include <vector>

#include "gridlane/lanes/lane_solver.hpp"
#include "gridlane/outage/cuts.hpp"

namespace gridlane {

// Row r names the branches and generators from start[r] to start[r + 1]; generator g is written -1 - g.
// Row k of `bus_losses`, which is Python's, is written kFirstBusLoss + k.
struct OutageList {
  static constexpr std::int64_t kFirstBusLoss = std::int64_t{1} << 32;

  std::span<const std::int64_t> start, elements;
  Table bus_losses{};

  [[nodiscard]] std::size_t size() const { return start.size() - 1; }

  // Without repeats, or elements that are off already.
  void read(std::size_t row, const Model& model, Outage& outage) const;
};

struct Separation {
  bool split = false;
  bool moves_reference = false;
  std::vector<int> dead_buses;
  std::unique_ptr<Model> after;  // null where the graph alone tells all that

  void find(const Model& intact, const Cuts& cuts, const Outage& outage);
};

// In per unit.
struct LostPower {
  double load = 0, generation = 0;
};

// `outputs` is per generator, and `generation` its sum per bus.
LostPower lost_power(const Model& intact, const Outage& outage, const Separation& separation,
                     std::span<const Complex> load, std::span<const double> outputs,
                     std::span<const double> generation);

}  // namespace gridlane
