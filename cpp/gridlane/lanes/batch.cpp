#include "gridlane/lanes/batch.hpp"

#include <algorithm>
#include <array>
#include <cmath>
#include <numbers>
#include <numeric>
#include <utility>

namespace gridlane {
namespace {

// Shared factors serve well only near their anchor. So rows are sorted by their level of load, and each
// band of levels is anchored at the mean of its own rows.
constexpr double kBandWidth = 0.08;  // of the highest level
constexpr std::size_t kLeastBandRows = 96;
constexpr std::size_t kMostBands = 12;
constexpr int kLevelSamples = 16;
constexpr std::size_t kRowsInMean = 24;
constexpr std::size_t kLeastLaneRows = 3;

struct Band {
  std::span<const std::size_t> rows;
  std::unique_ptr<Anchor> anchor;
};

// The sum of a row's first few loads from four stretches of the bus table: a few cache lines tell the level.
double sampled_sum(const double* row, int count) {
  if (!row) return 0;
  const int run = std::min(kLevelSamples + count / 256, count / 4 + 1);
  double sum = 0;
  for (int first = 0; first < count; first += count / 4 + 1) {
    sum = std::reduce(row + first, row + std::min(first + run, count), sum);
  }
  return std::isfinite(sum) ? sum : 0;
}

double level_of(const Grid& grid, const Batch& batch, std::size_t row) {
  return batch.load_p.stride != 0 ? sampled_sum(batch.load_p[row], grid.bus_count)
                                  : sampled_sum(batch.gen_p[row], grid.unit_count);
}

// The levels between which all but the outermost rows lie.
struct LevelRange {
  explicit LevelRange(std::vector<double> levels) {
    const auto outer = std::ssize(levels) / 50;
    std::ranges::nth_element(levels, levels.begin() + outer);
    low = levels[outer];
    std::ranges::nth_element(levels, levels.end() - 1 - outer);
    high = levels.end()[-1 - outer];
  }

  [[nodiscard]] double band_width() const {
    return std::max(kBandWidth * std::max(std::abs(low), std::abs(high)), (high - low) / kMostBands);
  }

  double low, high;
};

// Judged by a sample, at golden-ratio steps that no daily period can match.
bool needs_bands(const Grid& grid, const Batch& batch) {
  if (batch.rows < 2 * kLeastBandRows) return false;
  std::vector<double> levels(kLeastBandRows);
  for (std::size_t k = 0; k < levels.size(); ++k) {
    const double place = std::fmod(static_cast<double>(k) * std::numbers::phi, 1.0);
    levels[k] = level_of(grid, batch, static_cast<std::size_t>(place * static_cast<double>(batch.rows)));
  }
  const LevelRange range(std::move(levels));
  return range.high - range.low > 1.5 * range.band_width();
}

std::vector<Band> make_bands(const Grid& grid, const Batch& batch, std::vector<std::size_t>& order) {
  order.resize(batch.rows);
  std::iota(order.begin(), order.end(), 0);
  std::vector<Band> bands;
  std::size_t first = 0;
  if (needs_bands(grid, batch)) {
    std::vector<double> level(batch.rows);
    for (const std::size_t row : order) level[row] = level_of(grid, batch, row);
    std::ranges::sort(order, {}, [&](std::size_t row) { return std::pair(level[row], row); });
    const LevelRange range(level);
    for (std::size_t next = kLeastBandRows; next + kLeastBandRows <= batch.rows; next += kMostLanes) {
      const double span = level[order[next]] - std::max(range.low, level[order[first]]);
      if (next - first < kLeastBandRows || span < range.band_width()) continue;
      if (bands.size() + 1 == kMostBands) break;
      bands.push_back({std::span(order).subspan(first, next - first), nullptr});
      first = next;
    }
  }
  bands.push_back({std::span(order).subspan(first), nullptr});
  return bands;
}

// Over a sample of the rows, leaving out the lowest and highest value of each column and any that is not
// finite, so that one wild row cannot drag the anchor away from the others.
std::vector<double> typical_row(const InputRows& input, std::span<const std::size_t> rows,
                                std::size_t columns) {
  if (!input.first) return {};
  const std::size_t samples = input.stride == 0 ? 1 : std::min(kRowsInMean, rows.size());
  std::vector<double> sum(columns, 0);
  std::vector<double> count(columns, 0);
  std::vector<double> lowest(columns, kInfinity);
  std::vector<double> highest(columns, -kInfinity);
  for (std::size_t k = 0; k < samples; ++k) {
    const double* row = input[rows[(2 * k + 1) * rows.size() / (2 * samples)]];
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

// Each row's devices start from their stored settings, and so the anchor's stay there.
std::unique_ptr<Anchor> make_anchor(const PreparedModel& model, const Batch& batch,
                                    std::span<const std::size_t> rows, const SolveOptions& options) {
  const std::size_t generators = model.grid->unit_count;
  const std::array means{typical_row(batch.load_p, rows, model.grid->bus_count),
                         typical_row(batch.load_q, rows, model.grid->bus_count),
                         typical_row(batch.gen_p, rows, generators),
                         typical_row(batch.gen_q, rows, generators)};
  const auto mean = [&](int k) { return means[k].empty() ? nullptr : means[k].data(); };
  auto anchor = std::make_unique<Anchor>(model, options.with_devices_locked());
  anchor->solve({mean(0), mean(1), mean(2), mean(3)});
  if (!anchor->usable()) anchor->solve({});
  return anchor;
}

class BatchWorker {
 public:
  BatchWorker(const Engine& engine, const SolveOptions& options)
      : engine_(engine),
        options_(options),
        lanes_(GRIDLANE_DISPATCH(make_lane_solver)(engine.model, options)) {}

  void solve(const Batch& batch, const Anchor* anchor, std::span<const std::size_t> rows,
             const BatchOutput& output) {
    const std::size_t count = rows.size();
    std::array<LaneCase, kMostLanes> cases;
    std::array<Outcome, kMostLanes> outcomes;
    for (std::size_t lane = 0; lane < count; ++lane) cases[lane].scenario = batch.scenario(rows[lane]);
    if (anchor && anchor->usable()) {
      if (std::exchange(anchor_, anchor) != anchor) lanes_->use(*anchor);
      lanes_->solve(std::span(cases).first(count), std::span(outcomes).first(count));
    }
    for (int lane = 0; lane < std::ssize(rows); ++lane) {
      State* const state = output.states.empty() ? nullptr : &output.states[rows[lane]];
      if (!outcomes[lane].converged()) {
        outcomes[lane] = solve_alone(cases[lane].scenario, lane);
        if (state) *state = solver_->equations.state;
      } else if (state) {
        lanes_->read_state(lane, *state);
      }
      output.outcomes[rows[lane]] = outcomes[lane];
      lanes_->write_settings(lane, output.settings, rows[lane]);
    }
    if (!output.voltages.empty()) {
      std::array<Complex*, kMostLanes> targets{};
      for (std::size_t lane = 0; lane < count; ++lane)
        targets[lane] = &output.voltages[rows[lane] * engine_.grid.bus_count];
      lanes_->write_voltages(std::span(targets).first(count));
    }
    if (!output.summaries.empty()) {
      std::array<Summary, kMostLanes> summaries;
      lanes_->summarize({}, std::span(summaries).first(count));
      for (std::size_t lane = 0; lane < count; ++lane) output.summaries[rows[lane]] = summaries[lane];
    }
  }

 private:
  // Exactly as a single power flow would, so that the outcome is the same.
  Outcome solve_alone(const Scenario& scenario, int lane) {
    if (!solver_) solver_ = engine_.solver();
    solver_->set_case(engine_.model, scenario);
    const Outcome outcome = solver_->solve(Start::kAuto, options_);
    lanes_->set_solution(lane, outcome.converged() ? &solver_->equations : nullptr);
    return outcome;
  }

  const Engine& engine_;
  SolveOptions options_;
  std::unique_ptr<LaneSolver> lanes_;
  const Anchor* anchor_ = nullptr;
  Engine::Lease solver_;
};

}  // namespace

void solve_batch(const Engine& engine, const Batch& batch, const SolveOptions& options,
                 const Execution& execution, const BatchOutput& output) {
  std::vector<std::size_t> order;
  std::vector<Band> bands = make_bands(engine.grid, batch, order);
  if (batch.rows >= kLeastLaneRows) {
    prepare(bands.size(), execution, [&](std::size_t b) {
      bands[b].anchor = make_anchor(engine.model, batch, bands[b].rows, options);
    });
  }
  // Bands begin at multiples of the widest group, so no group straddles two.
  std::vector<std::unique_ptr<BatchWorker>> workers(execution.threads);
  parallel_for(batch.rows, lane_count(), execution, [&](std::size_t begin, std::size_t end, int worker) {
    if (!workers[worker]) workers[worker] = std::make_unique<BatchWorker>(engine, options);
    const auto band =
        std::ranges::find_if(bands, [&](const Band& b) { return &order[begin] <= &b.rows.back(); });
    workers[worker]->solve(batch, band->anchor.get(), std::span(order).subspan(begin, end - begin), output);
  });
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
