#include "gridlane/threephase/bands.hpp"

#include <algorithm>
#include <cmath>

namespace gridlane::threephase {
namespace {

constexpr std::size_t kRowsPerBand = 512, kMostBands = 12, kSampledRows = 12;
constexpr double kAnchorTolerance = 1e-3;
constexpr double kLeastSingleTolerance = 5e-7;
constexpr double kLoadingRounding = 5e-5;

// An anchor whose loads have collapsed the voltage would hold every row there, with steps too small to
// notice.
constexpr double kLowestAnchorVoltage = 0.4;

// Each row's net load, from a few runs of neighbouring units: reading them all would take as long as a solve.
std::vector<std::pair<double, std::size_t>> net_loads(const Circuit& circuit, const Demand& demand) {
  constexpr int kRuns = 4;
  constexpr int kRunLength = 8;
  std::vector<std::pair<double, std::size_t>> loads(demand.rows);
  for (std::size_t row = 0; row < demand.rows; ++row) loads[row].second = row;
  struct Sample {
    const Demand::Table* table;
    int column;
    double factor;
  };
  std::vector<Sample> samples;
  const auto sample = [&](int first, int count, double sign) {
    const int taken = std::min(count, kRuns * kRunLength);
    for (int k = 0; k < taken; ++k) {
      auto [column, factor] = demand.p[first + k + (count - taken) * (k / kRunLength) / (kRuns - 1)];
      const Demand::Table* table = demand.tables.data();
      for (; column >= table->columns; ++table) column -= table->columns;
      samples.push_back({table, column, sign * factor * count / taken});
    }
  };
  sample(0, circuit.loads, 1);
  sample(circuit.loads, circuit.units - circuit.loads, -1);
  for (auto& [load, row] : loads) {
    for (const auto& [table, column, factor] : samples) load += factor * table->row(row)[column];
    if (!std::isfinite(load)) load = kInfinity;
  }
  return loads;
}

}  // namespace

Bands::Bands(const Layout& layout, const Demand& demand, const Options& options,
             std::span<const double> state, const Execution& execution)
    : rank_(demand.rows), anchors_(std::clamp<std::size_t>(demand.rows / kRowsPerBand, 1, kMostBands)) {
  auto loads = net_loads(*layout.circuit, demand);
  std::ranges::sort(loads);
  for (const auto& [load, row] : loads) {
    rank_[row] = ranking.size();
    ranking.push_back(row);
  }

  const std::size_t bands = anchors_.size();
  const std::vector<double> values = typical_rows(demand, bands);
  const Demand typical{bands, {{values.data(), bands, demand.columns()}}, demand.p, demand.q};
  OperatingPoint unloaded = flat_start(layout, typical, 0, state);
  for (double& value : unloaded.values) value *= 1e-9;  // some nodes hang on loads alone
  std::vector<OperatingPoint> points(bands, unloaded);
  Solver solver(layout, typical, {kAnchorTolerance, options.taps, options.shunts, options.clock_s}, false);
  const Anchor rated(layout, typical, flat_start(layout, typical, bands / 2, state));
  std::vector<Row> rows;
  for (std::size_t band = 0; band < bands; ++band) {
    rows.push_back({band, {state.begin(), state.end()}});
    if (std::ssize(rows) < solver.lanes() && band + 1 < bands) continue;
    solver.solve(rated, rows, [&](Lanes& lanes, std::span<Row* const> ended) {
      for (int lane = 0; lane < std::ssize(ended); ++lane) {
        if (!ended[lane] ||
            (ended[lane]->status != Status::kSolved && ended[lane]->status < Status::kDevicesUnsettled))
          continue;
        points[ended[lane]->index] = lanes.point(lane);
        points[ended[lane]->index].state = ended[lane]->state;
      }
    });
    rows.clear();
  }

  single_precision = options.tolerance >= kLeastSingleTolerance;
  prepare(bands, execution, [&](std::size_t band) {
    anchors_[band] = std::make_unique<Anchor>(layout, demand, points[band]);
    if (!(anchors_[band]->lowest_voltage() > kLowestAnchorVoltage))
      *anchors_[band] = Anchor(layout, demand, unloaded);
    if (single_precision) anchors_[band]->add_single_precision();
  });
  single_precision = single_precision && survives_rounding(layout, demand, options.tolerance);
}

const Anchor& Bands::anchor_for(std::span<const Row> rows) const {
  std::size_t sum = 0;
  for (const Row& row : rows) sum += rank_[row.index];
  return *anchors_[sum / rows.size() * anchors_.size() / rank_.size()];
}

// For each band, the mean of a few of its rows. What is not finite counts as zero.
std::vector<double> Bands::typical_rows(const Demand& demand, std::size_t bands) const {
  std::vector<double> values(bands * demand.columns());
  for (std::size_t k = 0; k < bands * kSampledRows; ++k) {
    const std::size_t row = ranking[(2 * k + 1) * demand.rows / (2 * bands * kSampledRows)];
    double* sum = values.data() + k / kSampledRows * demand.columns();
    for (const Demand::Table& table : demand.tables) {
      for (const double value : std::span(table.row(row), table.columns))
        *sum++ += std::isfinite(value) ? value / kSampledRows : 0;
    }
  }
  return values;
}

// Where a delta winding has no ground, a rounding error in a current moves the voltages a long way. So rows
// from the whole range take one step from the middle anchor in both precisions.
bool Bands::survives_rounding(const Layout& layout, const Demand& demand, double tolerance) const {
  const Anchor& anchor = *anchors_[anchors_.size() / 2];
  const std::array both{GRIDLANE_DISPATCH(make_feeder_lanes)(layout, demand.columns(), true),
                        GRIDLANE_DISPATCH(make_feeder_lanes)(layout, demand.columns(), false)};
  const int count = both[1]->count();
  std::vector<std::size_t> rows(count);
  for (int lane = 0; lane < count; ++lane) rows[lane] = ranking[(2 * lane + 1) * demand.rows / (2 * count)];
  std::array<ByLane<Summary>, 2> summaries{};
  for (int k = 0; k < 2; ++k) {
    ByLane<Step> steps;
    both[k]->start(anchor, demand, rows, 0);
    for (int lane = 0; lane < both[k]->count(); ++lane) both[k]->set_weights(lane, anchor.weights);
    both[k]->iterate(steps);
    both[k]->summarize(summaries[k]);
  }
  int compared = 0;
  for (int lane = 0; lane < count; ++lane) {
    if (std::isnan(summaries[1][lane].loss)) continue;
    const std::vector<Complex> single = both[0]->point(lane).voltage;
    const std::vector<Complex> exact = both[1]->point(lane).voltage;
    const auto close = [&](Complex a, Complex b) { return std::norm(a - b) < tolerance * tolerance / 25; };
    if (!std::ranges::equal(single, exact, close)) return false;
    if (std::abs(summaries[0][lane].max_loading - summaries[1][lane].max_loading) > kLoadingRounding)
      return false;
    ++compared;
  }
  return compared > 0;
}

}  // namespace gridlane::threephase
