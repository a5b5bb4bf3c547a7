// A list of outages, each solved in AC or DC.
#pragma once

#include <span>
#include <vector>

#include "gridlane/controls/engine.hpp"
#include "gridlane/outage/effect.hpp"
#include "gridlane/outage/violations.hpp"
#include "gridlane/parallel/threads.hpp"

namespace gridlane {

// Each has a row per outage, or is empty.
struct SolutionRows {
  std::span<Complex> voltages;
  std::span<double> settings{};
};

struct ContingencyRequest {
  OutageList outages;
  SolveOptions options;
  std::size_t most_violations;  // kept per outage
  SolutionRows kept;
};

// The first five have one entry per outage.
struct Contingencies {
  explicit Contingencies(std::size_t rows)
      : outcomes(rows), summaries(rows), split(rows), lost(rows), counts(rows) {}

  void copy_row(std::size_t row, const Contingencies& other, std::size_t other_row);

  std::vector<Outcome> outcomes;
  std::vector<Summary> summaries;
  std::vector<std::uint8_t> split;
  std::vector<LostPower> lost;
  std::vector<ViolationCount> counts;
  std::vector<RankedViolation> violations;  // first the base case's
  Outcome base;
  std::vector<double> base_settings;
};

Contingencies analyze_ac(const Engine& engine, const ContingencyRequest& request, const Execution& execution);
Contingencies analyze_dc(const Engine& engine, const ContingencyRequest& request, const Execution& execution,
                         const Scenario& scenario = {});

// What both analyses keep of the intact network, and do with each outage before and after its solve.
class OutageBook {
 public:
  // Of the base case: each bus's `load`, which must outlive this, and each generator's active power.
  OutageBook(const Cuts& cuts, const OutageList& outages, const Outcome& base, std::span<const Complex> load,
             std::vector<double> outputs, ViolationRules rules);

  // Reads an outage, and notes what it cuts off.
  void open(std::size_t row, Outage& outage, Separation& separation);

  // For the group of outages that is `group`th in order.
  void note_violations(std::size_t group, std::span<const Violation> found,
                       std::span<const std::size_t> rows);

  Contingencies close();

  const ViolationRules rules;
  Contingencies result;

 private:
  const Model& model_;
  const Cuts& cuts_;
  const OutageList& outages_;
  std::span<const Complex> load_;
  std::vector<double> outputs_, generation_;
  std::vector<std::vector<RankedViolation>> by_group_;
};

}  // namespace gridlane
