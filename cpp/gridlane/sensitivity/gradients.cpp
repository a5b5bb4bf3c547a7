#include "gridlane/sensitivity/gradients.hpp"

#include <algorithm>
#include <cmath>
#include <memory>

#include "gridlane/sensitivity/linear_bound.hpp"

namespace gridlane {
namespace {

constexpr double kOffSetPoint = 1e-7;
constexpr std::size_t kGrain = 8;

// The Jacobian depends on the voltages and on who regulates, but not on constant-power injections.
class Linearization {
 public:
  Linearization(const Equations& base, const GradientQuery& query) : query_(query), equations_(*base.model) {
    equations_.injections = base.injections;
    equations_.state = base.state;
  }

  void write(std::size_t index, std::span<double> row) {
    if (query_.points[index] != point_) move_to(query_.points[index]);
    if (!regular_) {
      std::ranges::fill(row, kNaN);
      return;
    }
    const Component unknown = query_.unknowns[index];
    x_.assign(equations_.residual.size(), Pair{});
    x_[unknown.bus][unknown.half] = unknown.half == 0 ? 1 : std::abs(equations_.state.voltage[unknown.bus]);
    equations_.solve_transposed(x_);
    std::ranges::transform(query_.injections, row.begin(), [&](const Component& at) { return by(at); });
  }

  std::vector<double> response(const Injections& direction) {
    move_to(0);
    if (!regular_) return {};
    equations_.differentiate(direction, x_);
    equations_.solve(x_);
    std::vector<double> rates(equations_.model->size());
    for (int bus = 0; bus < std::ssize(rates); ++bus) rates[bus] = x_[bus][1] * magnitude(bus);
    return rates;
  }

  std::vector<Pair> gradient(std::span<const double> weights) {
    move_to(0);
    if (!regular_) return {};
    x_.assign(equations_.residual.size(), Pair{});
    for (int bus = 0; bus < std::ssize(weights); ++bus) x_[bus][1] = weights[bus] * magnitude(bus);
    equations_.solve_transposed(x_);
    std::vector<Pair> rates(weights.size());
    for (int bus = 0; bus < std::ssize(rates); ++bus) rates[bus] = Pair{by({bus, 0}), by({bus, 1})};
    return rates;
  }

 private:
  [[nodiscard]] double magnitude(int bus) const { return std::sqrt(squared(equations_.state.voltage[bus])); }

  // After a transposed solve.
  [[nodiscard]] double by(const Component& injection) const {
    const int at = residual_row(equations_, injection.bus, injection.half);
    return at < 0 ? 0.0 : x_[at][injection.half];
  }

  void move_to(std::int64_t point) {
    const Model& model = *equations_.model;
    const Complex* voltage = &query_.voltages[point * model.grid->bus_count];
    for (int bus = 0; bus < model.size(); ++bus) {
      if (model.live(bus)) equations_.state.voltage[bus] = voltage[model.grid->pattern.file_row[bus]];
    }
    if (query_.find_limits) find_limits();
    equations_.prepare();
    regular_ = equations_.factorize();
    point_ = point;
  }

  // A source that has lost its set-point is at a limit. Which of the two does not show in the Jacobian.
  void find_limits() {
    const Model& model = *equations_.model;
    for (std::size_t s = 0; s < model.sources.size(); ++s) {
      const Source& source = model.sources[s];
      const int bus = source.held_bus;
      const double gap = magnitude_gap(equations_.state.voltage[bus], model.set_point[bus]);
      equations_.state.controls.limits[s] = std::abs(gap) > kOffSetPoint ? Limit::kUpper : Limit::kNone;
    }
  }

  const GradientQuery& query_;
  Equations equations_;
  std::vector<Pair> x_;
  std::int64_t point_ = -1;
  bool regular_ = false;
};

}  // namespace

void gradients(const Equations& base, const GradientQuery& query, const Execution& execution,
               std::span<double> rows) {
  const std::size_t width = query.injections.size();
  std::vector<std::unique_ptr<Linearization>> workers(execution.threads);
  parallel_for(query.unknowns.size(), kGrain, execution, [&](std::size_t begin, std::size_t end, int worker) {
    if (!workers[worker]) workers[worker] = std::make_unique<Linearization>(base, query);
    for (std::size_t k = begin; k < end; ++k) workers[worker]->write(k, rows.subspan(k * width, width));
  });
}

std::vector<double> magnitude_response(const Equations& base, const GradientQuery& query,
                                       const Injections& direction) {
  return Linearization(base, query).response(direction);
}

std::vector<Pair> weighted_gradient(const Equations& base, const GradientQuery& query,
                                    std::span<const double> weights) {
  return Linearization(base, query).gradient(weights);
}

}  // namespace gridlane
