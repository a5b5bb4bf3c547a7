#include "gridlane/batch/bands.hpp"

#include <algorithm>
#include <cmath>
#include <functional>
#include <numbers>
#include <numeric>
#include <string_view>
#include <utility>

#include "gridlane/lanes/lane_solver.hpp"

namespace gridlane {
namespace {

constexpr std::size_t kLeastLaneRows = 3;  // an anchor costs about two single solves

constexpr int kNearBranches = 6;  // a lane can switch so many
constexpr std::size_t kVotingRows = 25;
constexpr std::size_t kOpenGroups = 64;  // a row is compared with so many, which keeps the work linear

constexpr double kBandWidth = 0.08;  // of the highest level
constexpr std::size_t kLeastBandRows = 96;
constexpr std::size_t kMostBands = 12;
constexpr int kLevelSamples = 16;

// At golden-ratio steps, which no daily period can match.
std::size_t sampled_row(std::span<const std::size_t> rows, std::size_t k) {
  const double place = std::fmod(static_cast<double>(k) * std::numbers::phi, 1.0);
  return rows[static_cast<std::size_t>(place * static_cast<double>(rows.size()))];
}

// Whether a lane can go from one row of branch statuses to another. It cannot switch a tie.
class Nearness {
 public:
  explicit Nearness(const Grid& grid) : branches_(grid.branches.size()) {
    for (std::size_t k = 0; k < branches_; ++k) {
      if (grid.branches[k].tie) ties_.push_back(k);
    }
  }

  bool operator()(const std::uint8_t* one, const std::uint8_t* other) const {
    constexpr std::size_t kRun = 240;
    int differences = 0;
    for (std::size_t first = 0; first < branches_ && differences <= kNearBranches; first += kRun) {
      std::uint8_t in_run = 0;
      for (std::size_t k = first, end = std::min(first + kRun, branches_); k < end; ++k)
        in_run += one[k] != other[k];
      differences += in_run;
    }
    return differences <= kNearBranches &&
           std::ranges::all_of(ties_, [&](std::size_t k) { return one[k] == other[k]; });
  }

 private:
  std::size_t branches_;
  std::vector<std::size_t> ties_;
};

std::vector<std::uint8_t> majority(const StatusRows& status, std::span<const std::size_t> rows,
                                   std::size_t branches) {
  const std::size_t voters = std::min(kVotingRows, rows.size());
  std::vector<std::uint8_t> votes(branches, 0);
  for (std::size_t k = 0; k < voters; ++k) {
    const std::uint8_t* row = status[voters == rows.size() ? rows[k] : sampled_row(rows, k)];
    for (std::size_t j = 0; j < branches; ++j) votes[j] += row[j] != 0;
  }
  const auto half = static_cast<std::uint8_t>((voters + 1) / 2);
  for (std::uint8_t& closed : votes) closed = closed >= half;
  return votes;
}

// First the rows near the usual topology. Each of the others joins a recent group whose first row it is
// near, or starts one; equal rows come in a run, and so find each other however many groups there are.
std::vector<RowBand> by_topology(const Grid& grid, const StatusRows& status, std::vector<std::size_t> rows) {
  if (!status.first) return {{std::move(rows), {}}};
  const std::size_t branches = grid.branches.size();
  const Nearness are_near(grid);
  std::vector<RowBand> groups{{{}, majority(status, rows, branches)}};
  std::vector<std::pair<std::size_t, std::size_t>> far;  // hash and row
  for (const std::size_t row : rows) {
    if (are_near(status[row], groups[0].branch_status.data())) {
      groups[0].rows.push_back(row);
    } else {
      far.emplace_back(std::hash<std::string_view>{}({reinterpret_cast<const char*>(status[row]), branches}),
                       row);
    }
  }
  std::ranges::sort(far);
  for (const auto& [hash, row] : far) {
    const auto oldest =
        groups.rbegin() + static_cast<std::ptrdiff_t>(std::min(kOpenGroups, groups.size() - 1));
    const auto group = std::find_if(groups.rbegin(), oldest, [&, own = status[row]](const RowBand& other) {
      return are_near(own, status[other.rows[0]]);
    });
    (group == oldest ? groups.emplace_back() : *group).rows.push_back(row);
  }
  for (RowBand& group : std::span(groups).subspan(1)) {
    std::ranges::sort(group.rows);
    if (group.rows.size() >= kLeastLaneRows) group.branch_status = majority(status, group.rows, branches);
  }
  return groups;
}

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

bool needs_bands(const Grid& grid, const Batch& batch, std::span<const std::size_t> rows) {
  if (rows.size() < 2 * kLeastBandRows) return false;
  std::vector<double> levels(kLeastBandRows);
  for (std::size_t k = 0; k < levels.size(); ++k) levels[k] = level_of(grid, batch, sampled_row(rows, k));
  const LevelRange range(std::move(levels));
  return range.high - range.low > 1.5 * range.band_width();
}

// Every band but the last holds whole groups of lanes.
void add_by_level(const Grid& grid, const Batch& batch, RowBand group, std::vector<RowBand>& bands) {
  if (!needs_bands(grid, batch, group.rows)) return bands.push_back(std::move(group));
  std::vector<double> levels;
  std::vector<std::pair<double, std::size_t>> sorted;
  sorted.reserve(group.rows.size());
  for (const std::size_t row : group.rows)
    sorted.emplace_back(levels.emplace_back(level_of(grid, batch, row)), row);
  std::ranges::sort(sorted);
  const LevelRange range(std::move(levels));
  std::size_t first = 0;
  const auto close_band = [&](std::size_t end) {
    bands.push_back({{}, group.branch_status});
    for (; first < end; ++first) bands.back().rows.push_back(sorted[first].second);
  };
  const std::size_t most = bands.size() + kMostBands;
  for (std::size_t next = kLeastBandRows; next + kLeastBandRows <= sorted.size(); next += kMostLanes) {
    const double span = sorted[next].first - std::max(range.low, sorted[first].first);
    if (next - first >= kLeastBandRows && span >= range.band_width() && bands.size() + 1 < most)
      close_band(next);
  }
  close_band(sorted.size());
}

}  // namespace

std::vector<RowBand> make_bands(const Grid& grid, const Batch& batch) {
  std::vector<std::size_t> all(batch.rows);
  std::iota(all.begin(), all.end(), 0);
  std::vector<RowBand> bands;
  RowBand alone{{}, {}, false};
  for (RowBand& group : by_topology(grid, batch.branch_status, std::move(all))) {
    if (group.rows.size() >= kLeastLaneRows) {
      add_by_level(grid, batch, std::move(group), bands);
    } else {
      alone.rows.insert(alone.rows.end(), group.rows.begin(), group.rows.end());
    }
  }
  if (!alone.rows.empty()) bands.push_back(std::move(alone));
  return bands;
}

}  // namespace gridlane
