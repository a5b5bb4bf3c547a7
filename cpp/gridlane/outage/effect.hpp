// Lists of outages, and what an outage does to the network, short of solving it.
#pragma once

#include <cstdint>
#include <span>
#include <vector>

#include "gridlane/cases/case.hpp"

namespace gridlane {

// In per unit.
struct LostPower {
  double load = 0, generation = 0;
};

// Python's OutageList. Row r is the elements from start[r] to start[r + 1]. Branch k is written k, and
// generator g as -1 - g. Any other element is an index plus one of these.
struct OutageList {
  static constexpr std::int64_t kFirstBusLoss = std::int64_t{1} << 32;  // a row of `bus_losses`
  static constexpr std::int64_t kFirstChange = 2 * kFirstBusLoss;       // a row of `power_changes`
  static constexpr std::int64_t kFirstClosing = 3 * kFirstBusLoss;      // a branch that closes
  static constexpr std::int64_t kFirstFault = 4 * kFirstBusLoss;        // a reason why it cannot be applied

  enum ChangeColumn : std::uint8_t { kBusRow, kToBusRow, kOfGeneration, kScale, kAddedMw, kChangeColumns };

  std::span<const std::int64_t> start, elements;
  Table bus_losses{}, power_changes{};
  std::span<const double> netted_mw{};  // per bus of the file, or empty: load that a negative one hides in PD

  [[nodiscard]] std::size_t size() const { return start.size() - 1; }
  [[nodiscard]] std::span<const std::int64_t> of(std::size_t row) const {
    return elements.subspan(start[row], start[row + 1] - start[row]);
  }

  // What it switches: without repeats, or elements that are so already.
  void read(std::size_t row, const Model& model, Outage& outage) const;

  // The whole of it, but for its separation. If it changes load or generation, the case gets a scenario of
  // its own, made from `base`, and what it sheds is returned. An outage with a fault gets one that no solver
  // accepts.
  LostPower read(std::size_t row, const Model& model, const Scenario& base, Case& into) const;
};

// In these two, the case's scenario is completed from `base`.

// What it cuts off, gross: a negative load is generation, and a DC line is neither. `outputs` is per
// generator.
LostPower lost_power(const Model& intact, const Case& given, const Scenario& base,
                     std::span<const double> outputs, std::span<const double> netted_mw);

// By how much the live islands' load exceeds all that their generators could give, in per unit.
double generation_shortfall(const Model& intact, const Case& given, const Scenario& base);

// Per island: whether it has a load of either sign, or a DC terminal.
std::vector<std::uint8_t> islands_with_load(const Model& model, const Scenario& scenario);

}  // namespace gridlane
