// A list of outages, each solved in AC or DC and judged against its base case.
#pragma once

#include <memory>
#include <span>
#include <vector>

#include "gridlane/controls/engine.hpp"
#include "gridlane/lanes/lane_solver.hpp"
#include "gridlane/outage/effect.hpp"
#include "gridlane/parallel/threads.hpp"
#include "gridlane/powerflow/outputs.hpp"

namespace gridlane {

// Each has a row per outage, or is empty.
struct SolutionRows {
  std::span<Complex> voltages;
  std::span<double> settings{};
};

struct ContingencyRequest {
  OutageList outages;
  SolveOptions options;
  const Criteria* criteria;
  std::size_t most_violations;  // kept per outage
  SolutionRows kept;
  KeptExtremes extremes = KeptExtremes::kNone;
};

// What one outage does, beside moving the voltages.
struct Effect {
  bool split = false;
  bool past_p_limit = false;  // one of its violations is a generator's
  LostPower lost;
  double shortfall = 0;  // of generation; found only if there is no solution, or a unit breaks its limit
  std::int64_t new_violations = 0;
  double severity = 0;  // the most that it adds beyond any limit
};

struct Contingencies {
  explicit Contingencies(std::size_t rows) : outcomes(rows), summaries(rows), effects(rows) {}

  void copy_row(std::size_t row, const Contingencies& other, std::size_t other_row);

  std::vector<Outcome> outcomes;  // these three are per outage
  std::vector<Summary> summaries;
  std::vector<Effect> effects;
  std::vector<Violation> violations;  // first the base case's
  Outcome base;
  std::vector<double> base_settings;
  std::vector<double> base_values;  // these two are per quantity of the criteria, if extremes are kept
  std::vector<Extremes> extremes;
};

Contingencies analyze_ac(const Engine& engine, const ContingencyRequest& request, const Execution& execution);
Contingencies analyze_dc(const Model& model, const ContingencyRequest& request, const Execution& execution,
                         const Scenario& scenario = {});

// The intact network's solution. NaN is unknown.
struct BaseCase {
  BaseCase(const Criteria& criteria, const Outcome& ended, const Scenario& given)
      : outcome(ended), scenario(given), values(criteria.quantities.size(), kNaN) {}

  Outcome outcome;
  Scenario scenario;
  std::vector<double> values;   // per quantity; OutageResults fills in the generators'
  std::vector<double> outputs;  // per generator, in per unit
  SlackOutputs slack_units;
};

// What both analyses do with each outage before and after its solve.
class OutageResults {
 public:
  OutageResults(const Cuts& cuts, const ContingencyRequest& request, BaseCase base, int threads);

  // Reads an outage, and notes what it cuts off.
  void open(std::size_t row, Case& into);

  Readings& readings(int thread);

  // For the group of outages that is `group`th in order, once their outcomes and that thread's readings are
  // in.
  void judge(int thread, std::size_t group, std::span<const std::size_t> rows, std::span<const Case> cases);

  Contingencies close();

  Contingencies result;

 private:
  struct OfThread {
    std::vector<Extremes> extremes;
    Readings readings;
  };

  void read_changed_units(int lane, const Case& given, Readings& readings) const;
  void drop_idle_units(int lane, const Case& given, Readings& readings) const;
  void keep_worst(std::vector<Violation>& violations) const;

  const Model& model_;
  const Cuts& cuts_;
  const ContingencyRequest& request_;
  BaseCase base_;
  Judge judge_;
  std::vector<std::unique_ptr<OfThread>> threads_;
  std::vector<std::vector<Violation>> by_group_;
};

}  // namespace gridlane
