// The limits that outages are judged by. Python's Criteria fills them in, and defines the allowances.
//
// Every monitored value is a quantity with one number: first the buses' voltages, in the core's order, then
// the branches' loadings, the generators' MW and the interfaces' MW. One rule then judges them all.
#pragma once

#include <cstdint>
#include <vector>

#include "gridlane/network/grid.hpp"

namespace gridlane {

struct Allowed {
  double low = -kInfinity, high = kInfinity;
};

struct QuantityLimits {
  Allowed intact, after_outage;
  Allowed change;    // from the base case
  double scale = 1;  // an excess of so much has a severity of 1
  double allowance = 0, min_change = 0;
};

struct InterfaceBranch {
  int branch;
  bool at_to_end;  // where its MW are measured
};

struct Criteria {
  // With no limits, and the grid's own ratings.
  explicit Criteria(const Grid& grid, std::vector<std::vector<InterfaceBranch>> members = {});

  int first_branch, first_unit, first_interface;
  std::vector<std::vector<InterfaceBranch>> interfaces;
  std::vector<QuantityLimits> quantities;
  std::vector<std::uint8_t> monitored;        // per bus
  std::vector<double> intact_rating, rating;  // per branch, in p.u.; infinite if it is not monitored
  double clearly_worse = 0;                   // in severity, for a limit that the base case breaks
};

// What one thread has seen of a group of cases. Few values pass their gates, so most cost one comparison.
struct Readings {
  struct Reading {
    int lane, quantity;
    double value;
  };

  void offer(int lane, int quantity, double value) {
    if (value < gates[quantity].low || value > gates[quantity].high) found.push_back({lane, quantity, value});
  }

  const Criteria* criteria = nullptr;
  std::vector<Allowed> gates;  // per quantity; those of voltages and loadings are not negative
  std::vector<Reading> found;
};

// Python's KINDS has the same order.
enum class ViolationKind : std::int8_t {
  kOverload,
  kUndervoltage,
  kOvervoltage,
  kDrop,
  kRise,
  kUnit,
  kInterface
};

struct Violation {
  std::int64_t scenario, element;  // the element is a row of the file
  double value, base_value, limit, severity;
  ViolationKind kind;
  bool is_new;
};

// All of a new violation's severity, and of an old one's what the base case did not have.
double added_severity(const Violation& violation);

// One quantity's lowest and highest value after any outage.
struct Extremes {
  struct Side {
    double value;
    std::int64_t row = -1;                         // of the outage; -1 if none has moved it this way
    std::int64_t past_limit = 0, past_change = 0;  // how many outages break that
  };

  void include(const Extremes& other);

  Side low, high;
};

// Following the values that are within their limits too takes a tenth more time.
enum class KeptExtremes : std::uint8_t { kNone, kPastLimits, kAll };

// Judges the outages of one base case.
class Judge {
 public:
  // `base` is per quantity, with loadings as shares of `Criteria::rating`. NaN is unknown.
  Judge(const Grid& grid, const Criteria& criteria, std::vector<double> base);

  [[nodiscard]] const std::vector<double>& base() const { return base_; }

  // Against the limits of the intact network, with -1 as the scenario.
  [[nodiscard]] std::vector<Violation> of_base_case() const;

  // Before any outage.
  [[nodiscard]] std::vector<Extremes> no_extremes(KeptExtremes kept) const;

  // They pass what may be a violation, and what may be a new extreme if `extremes` is not empty.
  [[nodiscard]] Readings readings(const std::vector<Extremes>& extremes) const;

  // Appends what this value breaks after the outage in `row`. Updates `extremes`, unless that is empty.
  void judge(const Readings::Reading& reading, std::int64_t row, std::vector<Violation>& violations,
             std::vector<Extremes>& extremes, Readings& readings) const;

 private:
  [[nodiscard]] Allowed edges(int quantity) const;
  [[nodiscard]] Allowed change_edges(int quantity) const;
  [[nodiscard]] Allowed gate(int quantity, const std::vector<Extremes>& extremes) const;
  [[nodiscard]] Violation violation(int quantity, double value, const Allowed& limits) const;

  const Grid& grid_;
  const Criteria& criteria_;
  std::vector<double> base_;
};

}  // namespace gridlane
