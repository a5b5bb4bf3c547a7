#include "gridlane/batch/starts.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>

namespace gridlane {
namespace {

constexpr std::size_t kSamplesAtOnce = 128;  // whose voltages are held

class SampleCases final : public CaseList {
 public:
  SampleCases(const Samples& samples, const Cuts& cuts) : samples_(samples), cuts_(cuts) {}

  void read(std::size_t k, const Anchor& base, Case& into) override {
    samples_.read(samples_.rows[k], into.outage);
    into.outage.schedule = base.scenario().gen_p;
    into.separation.find(base.model(), cuts_, into.outage);
  }

  [[nodiscard]] bool starts_at_anchor() const override { return true; }

 private:
  const Samples& samples_;
  const Cuts& cuts_;
};

void find_shape(const Anchor& base, const Complex* voltage, Shape& shape) {
  const Grid& grid = *base.model().grid;
  shape.assign(grid.size(), {});
  for (int row = 0; row < grid.bus_count; ++row) {
    if (std::isnan(voltage[row].real())) continue;
    const int bus = grid.pattern.position[row];
    const Complex ratio = voltage[row] * reciprocal(base.equations().state.voltage[bus]);
    shape[bus] = {std::arg(std::complex<float>(ratio)), static_cast<float>(std::sqrt(squared(ratio)) - 1)};
  }
}

}  // namespace

void find_shapes(CaseSolver& solver, const Anchor& base, const Cuts& cuts, const Samples& samples,
                 const Execution& execution, const std::function<void(std::size_t, const Shape&)>& take) {
  const std::size_t buses = base.model().grid->bus_count;
  std::vector<std::size_t> places(std::min(kSamplesAtOnce, samples.rows.size()));
  std::iota(places.begin(), places.end(), 0);
  std::vector<Outcome> outcomes(places.size());
  std::vector<Complex> voltages(places.size() * buses);
  const Progress none_done = [&](std::size_t /*rows*/) {
    if (execution.progress) execution.progress(0);
  };
  Shape shape;
  for (std::size_t first = 0; first < samples.rows.size(); first += places.size()) {
    const std::size_t count = std::min(places.size(), samples.rows.size() - first);
    const Samples part{samples.rows.subspan(first, count), samples.read};
    SampleCases cases(part, cuts);
    const Band band{&base, std::span(places).first(count)};
    solver.solve_cases(cases, {&band, 1}, {.outcomes = outcomes, .voltages = voltages},
                       {execution.threads, none_done});
    for (std::size_t k = 0; k < count; ++k) {
      if (!outcomes[k].in_lanes) continue;
      find_shape(base, &voltages[k * buses], shape);
      take(part.rows[k], shape);
    }
  }
}

}  // namespace gridlane
