#include "gridlane/batch/scenarios.hpp"

#include <algorithm>
#include <array>
#include <cmath>
#include <optional>

#include "gridlane/batch/bands.hpp"
#include "gridlane/cases/order.hpp"

namespace gridlane {
namespace {

constexpr std::size_t kRowsInMean = 24;
constexpr std::size_t kAnchorsAtOnce = 16;  // so that memory does not grow with the number of topologies

// A row of the units' powers in `room`, with zero for those that are off.
const double* where_running(const double* powers, const std::uint8_t* status, std::size_t units,
                            std::vector<double>& room) {
  room.resize(units);
  for (std::size_t g = 0; g < units; ++g) room[g] = status[g] ? powers[g] : 0;
  return room.data();
}

// Over a sample of the rows, leaving out the lowest and highest value of each column and any that is not
// finite, so that one wild row cannot drag the anchor away from the others. A unit that is off counts as
// zero.
std::vector<double> typical_row(const InputRows& input, std::span<const std::size_t> rows,
                                std::size_t columns, const StatusRows& status = {}) {
  if (!input.first) return {};
  const std::size_t samples =
      input.stride == 0 && status.stride == 0 ? 1 : std::min(kRowsInMean, rows.size());
  std::vector<double> sum(columns, 0);
  std::vector<double> count(columns, 0);
  std::vector<double> lowest(columns, kInfinity);
  std::vector<double> highest(columns, -kInfinity);
  std::vector<double> running;
  for (std::size_t k = 0; k < samples; ++k) {
    const std::size_t sample = rows[(2 * k + 1) * rows.size() / (2 * samples)];
    const double* row =
        status.first ? where_running(input[sample], status[sample], columns, running) : input[sample];
    for (std::size_t j = 0; j < columns; ++j) {
      const bool finite = std::abs(row[j]) < kInfinity;
      sum[j] += finite ? row[j] : 0;
      count[j] += finite ? 1 : 0;
      lowest[j] = finite && row[j] < lowest[j] ? row[j] : lowest[j];
      highest[j] = finite && row[j] > highest[j] ? row[j] : highest[j];
    }
  }
  for (std::size_t j = 0; j < columns; ++j) {
    sum[j] =
        count[j] > 2 ? (sum[j] - lowest[j] - highest[j]) / (count[j] - 2) : sum[j] / std::max(count[j], 1.0);
  }
  return sum;
}

// But for those that the file declares isolated.
std::vector<int> dead_buses_of(const Model& model) {
  std::vector<int> buses;
  for (int bus = 0; bus < model.size(); ++bus) {
    if (!model.live(bus) && model.grid->buses[bus].type != BusType::kIsolated) buses.push_back(bus);
  }
  return buses;
}

// With dispatchable loads.
double load_at(const Model& model, const Scenario& scenario, std::span<const int> buses) {
  const Grid& grid = *model.grid;
  const auto active = [&](const double* mw, int row, Complex own) {
    return given_power(grid, mw, nullptr, row, own).real();
  };
  double load = 0;
  for (const int bus : buses) {
    load += std::max(active(scenario.load_p, grid.pattern.file_row[bus], grid.buses[bus].load), 0.0);
    for (const int g : grid.units_at(bus)) {
      const Generator& unit = grid.generators[g];
      if (model.generator_running[g] && unit.is_load())
        load -= std::min(active(scenario.gen_p, g, unit.output), 0.0);
    }
  }
  return load;
}

// The middle of a band of rows. It has every unit that runs in any of them, since a lane can stop a unit but
// not start one. Its devices stay at their stored settings, where each row's start.
class BandAnchor {
 public:
  BandAnchor(const PreparedModel& file, const Batch& batch, RowBand& band, const SolveOptions& options) {
    if (band.shares_anchor) {
      const Grid& grid = *file.grid;
      typical_ = {typical_row(batch.load_p, band.rows, grid.bus_count),
                  typical_row(batch.load_q, band.rows, grid.bus_count),
                  typical_row(batch.gen_p, band.rows, grid.unit_count, batch.unit_status),
                  typical_row(batch.gen_q, band.rows, grid.unit_count, batch.unit_status)};
      if (batch.changes_model()) make_model(file, batch, band);
    }
    anchor = std::make_unique<Anchor>(own_model_ ? *own_model_ : file, options.with_devices_locked());
    const Model& model = anchor->model();
    if (batch.switches()) cuts = std::make_unique<Cuts>(model);
    dead_buses = dead_buses_of(model);
    for (int bus = 0; bus < model.size(); ++bus)
      has_files_islands &= !model.live(bus) || model.island[bus] == file.island[bus];
    has_files_islands &= model.references == file.references;
    if (!band.shares_anchor) return;
    anchor->solve(typical_.scenario());
    if (!anchor->usable()) anchor->solve({});
    if (batch.branch_status.stride == 0) return;
    put_hardest_first(*anchor, *cuts, band.rows, [&](std::size_t row, Outage& outage) {
      find_switching(model, batch.branch_status[row], nullptr, outage);
    });
  }

  std::unique_ptr<Anchor> anchor;
  std::unique_ptr<Cuts> cuts;  // if the rows switch anything
  std::vector<int> dead_buses;
  // What a row cuts off from this anchor is then what it cuts off from the file, beside `dead_buses`.
  bool has_files_islands = true;

 private:
  void make_model(const Model& file, const Batch& batch, const RowBand& band) {
    const std::size_t units = file.grid->unit_count;
    std::vector<std::uint8_t> running(batch.unit_status.first ? units : 0, 0);
    for (const std::size_t row : band.rows) {
      const std::uint8_t* status = batch.unit_status[row];
      for (std::size_t g = 0; g < running.size(); ++g) running[g] |= status[g];
    }
    std::vector<double> set_points = typical_row(batch.gen_vm, band.rows, units);
    for (double& set_point : set_points) set_point = set_point > 0 ? set_point : 1;
    const auto given = [](const auto& values) { return values.empty() ? nullptr : values.data(); };
    Outage switching;
    find_switching(file, given(band.branch_status), given(running), switching);
    switching.schedule = given(typical_.gen_p);
    if (switches_anything(switching) || !set_points.empty())
      own_model_.emplace(file, switching, given(set_points));
  }

  ScenarioValues typical_;
  std::optional<PreparedModel> own_model_;
};

class RowCases final : public CaseList {
 public:
  RowCases(const Model& file, const Batch& batch, std::span<const std::unique_ptr<BandAnchor>> anchors,
           std::span<RowEffect> effects)
      : file_(file), grid_(*file.grid), batch_(batch), anchors_(anchors), effects_(effects) {}

  void read(std::size_t row, const Anchor& anchor, Case& into) override {
    const BandAnchor& band =
        **std::ranges::find(anchors_, &anchor, [](const auto& other) { return other->anchor.get(); });
    into.scenario = batch_.scenario(row);
    if (batch_.switches()) read_switching(row, band, into);
    if (!effects_.empty()) effects_[row] = effect(band, into);
  }

 private:
  void read_switching(std::size_t row, const BandAnchor& band, Case& into) const {
    const Model& model = band.anchor->model();
    batch_.switching(row, model, into.outage);
    std::erase_if(into.outage.generators, [&](int g) { return !model.generator_on[g]; });
    if (!band.has_files_islands || !into.separation.find_from_graph(model, *band.cuts, into.outage))
      into.separation.find_from_model(model, batch_.model(row, file_), into.outage);
    if (const std::uint8_t* status = batch_.unit_status[row]) {
      into.scenario.gen_p = where_running(into.scenario.gen_p, status, grid_.unit_count, into.values.gen_p);
      into.scenario.gen_q = where_running(into.scenario.gen_q, status, grid_.unit_count, into.values.gen_q);
    }
  }

  [[nodiscard]] static RowEffect effect(const BandAnchor& band, const Case& given) {
    if (given.separation.after) return row_effect(*given.separation.after, given.scenario);
    const Model& model = band.anchor->model();
    return {given.separation.split || model.split,
            load_at(model, given.scenario, band.dead_buses) +
                load_at(model, given.scenario, given.separation.dead_buses)};
  }

  const Model& file_;
  const Grid& grid_;
  const Batch& batch_;
  std::span<const std::unique_ptr<BandAnchor>> anchors_;
  std::span<RowEffect> effects_;
};

}  // namespace

RowEffect row_effect(const Model& model, const Scenario& scenario) {
  return {model.split, load_at(model, scenario, dead_buses_of(model))};
}

void solve_batch(const Engine& engine, const Batch& given, const SolveOptions& options,
                 const Execution& execution, const CaseOutput& output, std::span<RowEffect> effects) {
  // A unit that a row stops is given no power there, which needs a row of powers.
  Batch batch = given;
  ScenarioValues own;
  if (batch.unit_status.first) {
    own.assign(engine.grid);
    if (!batch.gen_p.first) batch.gen_p = {own.gen_p.data(), 0};
    if (!batch.gen_q.first) batch.gen_q = {own.gen_q.data(), 0};
  }
  std::vector<RowBand> all = make_bands(engine.grid, batch);
  CaseSolver solver(engine, options);
  std::size_t rows_done = 0;
  const Execution counting{execution.threads, [&](std::size_t rows) {
                             if (execution.progress) execution.progress(rows_done + rows);
                           }};
  if (all.empty() && execution.progress) execution.progress(0);
  const std::size_t at_once = std::max<std::size_t>(kAnchorsAtOnce, execution.threads);
  for (std::size_t first = 0; first < all.size(); first += at_once) {
    std::vector<Band> bands(std::min(at_once, all.size() - first));
    std::vector<std::unique_ptr<BandAnchor>> anchors(bands.size());
    prepare(bands.size(), counting, [&](std::size_t b) {
      RowBand& band = all[first + b];
      anchors[b] = std::make_unique<BandAnchor>(engine.model, batch, band, options);
      bands[b] = {anchors[b]->anchor.get(), band.rows};
    });
    RowCases cases(engine.model, batch, anchors, effects);
    solver.solve_cases(cases, bands, output, counting);
    for (const Band& band : bands) rows_done += band.rows.size();
  }
}

void summarize_voltages(const PreparedModel& model, std::span<const Complex> voltages,
                        std::span<Summary> summaries) {
  const auto lanes = GRIDLANE_DISPATCH(make_lane_solver)(model, {});
  std::array<const Complex*, kMostLanes> rows{};
  for (std::size_t first = 0; first < summaries.size(); first += lane_count()) {
    const std::size_t count = std::min<std::size_t>(lane_count(), summaries.size() - first);
    for (std::size_t lane = 0; lane < count; ++lane)
      rows[lane] = &voltages[(first + lane) * model.grid->bus_count];
    lanes->read_voltages(std::span(rows).first(count));
    lanes->summarize({}, summaries.subspan(first, count));
  }
}

}  // namespace gridlane
