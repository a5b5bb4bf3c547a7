// Solves a group of rows, with their devices acting, and says how each ended.
#pragma once

#include <functional>
#include <memory>
#include <span>
#include <vector>

#include "gridlane/threephase/controls.hpp"
#include "gridlane/threephase/lanes.hpp"

namespace gridlane::threephase {

// Python's Status has the same numbers.
enum class Status : std::int8_t {
  kSolved = 0,
  kDiverged = 2,
  kSingular = 4,
  kInvalidInput = 7,
  kDevicesUnsettled = 8,
  kLoadsUnsettled = 9,
};

struct Options {
  double tolerance = 1e-8;  // of the voltages' error
  bool taps = true, shunts = true;
  double clock_s = 0;  // at row 0
  double step_s = 0;   // from row to row
};

// After how many iterations a row is given up, counted from its devices' last move.
struct Patience {
  int iterations;
  int without_gain;
};

struct Row {
  std::size_t index = 0;      // in the demand
  std::vector<double> state;  // of the devices: before the solve, and then after it
  bool warm = false;          // it starts from the voltages that its lane last held
  Status status = Status::kDiverged;
  int iterations = 0;

  // A load that wavers at its jump moves the voltages very little.
  [[nodiscard]] bool has_voltages() const {
    return status == Status::kSolved || status == Status::kLoadsUnsettled;
  }
};

// The demand's values at one row, as an operating point without voltages.
OperatingPoint flat_start(const Layout& layout, const Demand& demand, std::size_t row,
                          std::span<const double> state);

class Solver {
 public:
  // Reads the lanes while they hold `rows`, one in each. A row that is null has no use for them.
  using Reader = std::function<void(Lanes& lanes, std::span<Row* const> rows)>;

  Solver(const Layout& layout, const Demand& demand, const Options& options, bool single_precision);

  [[nodiscard]] int lanes() const { return lanes_->count(); }

  // At most `lanes` rows. One that does not converge on this anchor is solved alone. `read` meets each once.
  void solve(const Anchor& anchor, std::span<Row> rows, const Reader& read);

  // The same, but such a row stays diverged. Returns the lanes that hold the rows.
  Lanes& attempt(const Anchor& anchor, std::span<Row> rows, const Patience& patience);

  // In double precision, on an anchor of its own loads' rated admittance. That converges slowly, but only to
  // a solution that the feeder could hold. Where it does not, a LoadRamp from no load decides.
  void solve_alone(Row& row, const Reader& read);

  // The same, but first on an anchor at `point`.
  void solve_from(const OperatingPoint& point, Row& row, const Reader& read);

 private:
  void begin(std::span<const Row> rows);
  void iterate(Lanes& lanes, const Anchor& anchor, std::span<Row> rows, const Patience& patience);

  const Layout* layout_;
  const Demand* demand_;
  Options options_;
  bool acts_;
  std::unique_ptr<Lanes> lanes_, exact_lanes_;
  std::vector<Controller> controllers_;
  std::vector<Complex> sensors_;
  std::vector<double> weights_;
};

}  // namespace gridlane::threephase
