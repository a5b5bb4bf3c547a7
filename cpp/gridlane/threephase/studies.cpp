#include "gridlane/threephase/studies.hpp"

#include <algorithm>
#include <atomic>
#include <cmath>

#include "gridlane/threephase/bands.hpp"

namespace gridlane::threephase {
namespace {

constexpr std::size_t kRowsPerTask = 64;
constexpr std::size_t kStepsPerStretch = 256;

template <class T>
ByLane<T*> output_rows(std::span<T> all, std::size_t width, std::span<Row* const> rows) {
  ByLane<T*> solved{};
  for (std::size_t lane = 0; lane < rows.size(); ++lane) {
    if (!rows[lane]) continue;
    T* const row = all.data() + rows[lane]->index * width;
    if (rows[lane]->status == Status::kSolved) {
      solved[lane] = row;
    } else {
      std::fill_n(row, width, T(1) * kNaN);
    }
  }
  return solved;
}

Solver::Reader writer(const Circuit& circuit, const Outputs& outputs) {
  return [&circuit, &outputs](Lanes& lanes, std::span<Row* const> rows) {
    constexpr Summary kUnsolved{kNaN, kNaN, kNaN, kNaN, kNaN, {kNaN, kNaN}, -1, -1, -1};
    ByLane<Summary> summaries;
    lanes.summarize(summaries);
    for (std::size_t lane = 0; lane < rows.size(); ++lane) {
      if (!rows[lane]) continue;
      const Row& row = *rows[lane];
      outputs.status[row.index] = row.status;
      outputs.iterations[row.index] = row.iterations;
      outputs.summaries[row.index] = row.status == Status::kSolved ? summaries[lane] : kUnsolved;
      std::ranges::copy(row.state, outputs.state.data() + row.index * row.state.size());
    }
    if (!outputs.voltage.empty()) lanes.write_voltages(output_rows(outputs.voltage, circuit.nodes, rows));
    if (!outputs.loading.empty()) lanes.write_loading(output_rows(outputs.loading, circuit.branches, rows));
    if (!outputs.power.empty()) lanes.write_powers(output_rows(outputs.power, circuit.units, rows));
  };
}

// What a batch and a series share: the anchors, and a solver for each thread.
class Study {
 public:
  Study(const Layout& layout, const Demand& demand, const Options& options, std::span<const double> state,
        const Outputs& outputs, const Execution& execution)
      : bands(layout, demand, options, state, execution),
        layout_(layout),
        demand_(demand),
        options_(options),
        write_(writer(*layout.circuit, outputs)),
        solvers_(execution.threads) {}

  std::size_t lanes() { return solver(0).lanes(); }
  void solve(std::span<Row> rows, int worker) { solver(worker).solve(bands.anchor_for(rows), rows, write_); }

  const Bands bands;

 private:
  Solver& solver(int worker) {
    std::unique_ptr<Solver>& own = solvers_[worker];
    if (!own) own = std::make_unique<Solver>(layout_, demand_, options_, bands.single_precision);
    return *own;
  }

  const Layout& layout_;
  const Demand& demand_;
  const Options& options_;
  Solver::Reader write_;
  std::vector<std::unique_ptr<Solver>> solvers_;
};

// Each lane takes a stretch of the series, from a guess of its devices' state. Devices soon forget where they
// began. So a stretch whose guess was wrong is solved again only until it meets its earlier run.
class Series {
 public:
  Series(Study& study, const Options& options, std::span<const double> state, const Outputs& outputs)
      : study_(study), states_(outputs.state), width_(state.size()), steps_(outputs.status.size()) {
    // Stretches of whole days put the same hour, and so a like load, in every lane.
    const std::size_t lanes = study.lanes();
    const std::size_t count = lanes * std::max<std::size_t>(steps_ / (lanes * kStepsPerStretch), 1);
    const auto day = static_cast<std::size_t>(std::clamp(86400 / options.step_s, 1.0, 1e9));
    std::size_t length = (steps_ + count - 1) / count;
    if (length >= 4 * day) length = (length + day - 1) / day * day;
    for (std::size_t first = 0; first < steps_; first += length)
      stretches_.push_back({first, std::min(first + length, steps_), {state.begin(), state.end()}});
  }

  void run(const Execution& execution) {
    const Progress report = [&](std::size_t /*stretches*/) {
      if (execution.progress) execution.progress(std::min(done_.load(), steps_ - 1));
    };
    std::vector<Stretch*> open;
    open.reserve(stretches_.size());
    for (Stretch& stretch : stretches_) open.push_back(&stretch);
    for (bool again = false; !open.empty(); again = true, open = correct_guesses()) {
      parallel_for(open.size(), study_.lanes(), {execution.threads, report},
                   [&](std::size_t begin, std::size_t end, int worker) {
                     advance(std::span(open).subspan(begin, end - begin), again, worker);
                   });
    }
    if (execution.progress) execution.progress(steps_);
  }

 private:
  struct Stretch {
    std::size_t first, end;
    std::vector<double> start;
  };

  [[nodiscard]] std::span<const double> after(std::size_t step) const {
    return states_.subspan(step * width_, width_);
  }

  void advance(std::span<Stretch* const> group, bool again, int worker) {
    std::vector<Row> rows;
    std::vector<std::size_t> ends;
    for (const Stretch* stretch : group) {
      rows.push_back({stretch->first, stretch->start});
      ends.push_back(stretch->end);
    }
    std::vector<std::vector<double>> earlier(rows.size());
    while (!rows.empty()) {
      for (std::size_t k = 0; again && k < rows.size(); ++k)
        earlier[k].assign(after(rows[k].index).begin(), after(rows[k].index).end());
      study_.solve(rows, worker);
      done_ += rows.size();
      for (std::size_t k = rows.size(); k-- > 0;) {
        if (++rows[k].index < ends[k] && !(again && same_state(rows[k].state, earlier[k]))) continue;
        std::swap(rows[k], rows.back());
        std::swap(ends[k], ends.back());
        rows[k].warm = false;  // it has changed lanes
        rows.pop_back();
        ends.pop_back();
      }
      checkpoint();
    }
  }

  // Returns the stretches whose start has changed. A device that rests through a stretch will likely rest
  // from another start too, so its correction passes straight on. The first wrong start always becomes right.
  std::vector<Stretch*> correct_guesses() {
    std::vector<Stretch*> changed;
    std::vector<double> start = stretches_[0].start;
    for (Stretch& stretch : stretches_) {
      std::vector<double> end(after(stretch.end - 1).begin(), after(stretch.end - 1).end());
      if (!same_state(start, stretch.start)) {
        for (std::size_t slot = 0; slot < width_; ++slot) {
          std::size_t step = stretch.first;
          while (step < stretch.end && after(step)[slot] == stretch.start[slot]) ++step;
          if (step == stretch.end) end[slot] = start[slot];
        }
        stretch.start = start;
        changed.push_back(&stretch);
      }
      start = std::move(end);
    }
    return changed;
  }

  Study& study_;
  std::span<const double> states_;
  std::size_t width_, steps_;
  std::vector<Stretch> stretches_;
  std::atomic<std::size_t> done_ = 0;
};

}  // namespace

void solve_batch(const Layout& layout, const Demand& demand, const Options& options,
                 std::span<const double> state, const Outputs& outputs, const Execution& execution) {
  if (demand.rows <= 1) {
    Row row{0, {state.begin(), state.end()}};
    if (demand.rows == 1)
      Solver(layout, demand, options, false).solve_alone(row, writer(*layout.circuit, outputs));
    if (execution.progress) execution.progress(demand.rows);
    return;
  }
  Study study(layout, demand, options, state, outputs, execution);
  const std::size_t lanes = study.lanes();
  parallel_for(demand.rows, kRowsPerTask, execution, [&](std::size_t begin, std::size_t end, int worker) {
    std::vector<Row> rows(lanes);
    for (; begin < end; begin += lanes) {
      rows.resize(std::min(lanes, end - begin));
      for (std::size_t k = 0; k < rows.size(); ++k) {
        rows[k].index = study.bands.ranking[begin + k];
        rows[k].state.assign(state.begin(), state.end());
        rows[k].warm = false;
      }
      study.solve(rows, worker);
      checkpoint();
    }
  });
}

void solve_series(const Layout& layout, const Demand& demand, const Options& options,
                  std::span<const double> state, const Outputs& outputs, const Execution& execution) {
  const Circuit& circuit = *layout.circuit;
  const bool remembers =
      (options.taps && !circuit.regulators.empty()) || (options.shunts && !circuit.capacitors.empty());
  if (!remembers || demand.rows <= 1) {
    solve_batch(layout, demand, options, state, outputs, execution);
    return;
  }
  Study study(layout, demand, options, state, outputs, execution);
  Series(study, options, state, outputs).run(execution);
}

}  // namespace gridlane::threephase
