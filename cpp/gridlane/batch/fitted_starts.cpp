#include "gridlane/batch/fitted_starts.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>

namespace gridlane {
namespace {

constexpr std::size_t kFittedRows = 10;
constexpr std::size_t kLeastRowsToFit = 16 * kFittedRows;  // the fitted rows are solved twice
constexpr std::size_t kMostFitBytes = std::size_t{1}
                                      << 26;  // beyond the caches, reading it costs what it saves
constexpr double kLeastNewShare = 1e-5;       // of a term, beyond what the earlier ones explain
constexpr double kMostLeverage = 50;  // a row that lies further from the fitted ones starts at its anchor
constexpr double kMostMisfit = 0.02;  // of w; the first step from the anchor does nearly as well as that

class SampleCases final : public CaseList {
 public:
  SampleCases(const FittedStarts::Study& study, const Cuts& cuts) : study_(study), cuts_(cuts) {}

  void read(std::size_t row, const Anchor& base, Case& into) override {
    study_.read(row, into.outage);
    into.outage.schedule = base.scenario().gen_p;
    into.separation.find(base.model(), cuts_, into.outage);
  }

  [[nodiscard]] bool starts_at_anchor() const override { return true; }

 private:
  const FittedStarts::Study& study_;
  const Cuts& cuts_;
};

// Evenly by total load, but for the outermost 2 %, which may be unlike the rest. None if too few are solved.
std::vector<std::size_t> rows_to_fit(const Grid& grid, const FittedStarts::Study& study) {
  std::vector<std::pair<double, std::size_t>> loads;
  for (std::size_t row = 0; row < study.batch.rows; ++row) {
    const double* load = study.batch.load_p[row];
    const double total = load ? std::reduce(load, load + grid.bus_count) : 0;
    if (study.outcomes[row].converged() && std::isfinite(total)) loads.emplace_back(total, row);
  }
  if (loads.size() < kLeastRowsToFit) return {};
  std::ranges::sort(loads);
  const std::size_t outer = loads.size() / 50;
  std::vector<std::size_t> rows(kFittedRows);
  for (std::size_t k = 0; k < rows.size(); ++k)
    rows[k] = loads[outer + k * (loads.size() - 1 - 2 * outer) / (rows.size() - 1)].second;
  return rows;
}

}  // namespace

FittedStarts::FittedStarts(const Engine& engine, const Cuts& cuts, const SolveOptions& options,
                           const Study& study, const Execution& execution)
    : buses_(engine.grid.size()) {
  const std::size_t outages = study.order.size();
  const std::size_t floats =
      (outages + lane_count() - 1) / lane_count() * buses_ * kStartTerms * 2 * lane_count();
  // The fit knows the voltages alone, and so not where the controls stand.
  const bool has_controls = has_limits(options.limits, engine.model) || engine.model.has_groups() ||
                            !engine.grid.load_shares.empty() || options.moves_devices();
  if (has_controls || study.batch.switches() || floats == 0 || floats * sizeof(float) > kMostFitBytes) return;
  const std::vector<std::size_t> rows = rows_to_fit(engine.grid, study);
  if (rows.empty()) return;

  fits_.resize(outages);
  for (std::size_t place = 0; place < outages; ++place) {
    study.read(study.order[place], fits_[study.order[place]].outage);
    fits_[study.order[place]].place = place;
  }
  RowAnchor anchor(engine.model, cuts, study.batch, options);
  std::vector<std::array<Terms, kFittedRows>> samples(outages);
  for (std::size_t k = 0; k < rows.size(); ++k) {
    const Anchor& base = anchor.solve(rows[k], &study.solutions[rows[k]]);
    const double load = total_load(base);
    for (std::size_t j = 0; j < outages; ++j) samples[j][k] = terms_of(base, load, fits_[j].outage);
  }
  for (std::size_t j = 0; j < outages; ++j) find_basis(samples[j], fits_[j]);

  // With orthonormal terms, a term's shape is the sum of the samples times their values of it.
  shapes_.assign(floats, 0);
  CaseSolver solver(engine, options);
  SampleCases cases(study, cuts);
  std::vector<Outcome> outcomes(outages);
  std::vector<Complex> voltages(outages * engine.grid.bus_count);
  for (std::size_t k = 0; k < rows.size(); ++k) {
    const Band band{&anchor.solve(rows[k], &study.solutions[rows[k]]), study.order};
    solver.solve_cases(cases, {&band, 1}, {.outcomes = outcomes, .voltages = voltages}, execution);
    for (std::size_t j = 0; j < outages; ++j) {
      if (!outcomes[j].in_lanes) fits_[j].basis = {};
      add_sample(*band.anchor, fits_[j], samples[j][k], &voltages[j * engine.grid.bus_count]);
    }
  }
  for (Fit& fit : fits_) drop_if_poor(fit);
}

std::size_t FittedStarts::first_shape(const Fit& fit) const {
  const std::size_t lanes = lane_count();
  return fit.place / lanes * lanes * buses_ * 2 * kStartTerms + fit.place % lanes;
}

// The samples' sum of squares is that of the shapes, plus that of what the fit misses.
void FittedStarts::drop_if_poor(Fit& fit) const {
  const float* const shapes = &shapes_[first_shape(fit)];
  const std::ptrdiff_t lanes = lane_count();
  double misfit = fit.sum_of_squares;
  for (std::ptrdiff_t k = 0; k < std::ptrdiff_t{buses_} * 2 * kStartTerms; ++k)
    misfit -= double{shapes[k * lanes]} * shapes[k * lanes];
  if (!(misfit <= kMostMisfit * kMostMisfit * fit.sum_of_squares)) fit.basis = {};
}

double FittedStarts::total_load(const Anchor& base) {
  const std::vector<Complex>& loads = base.equations().injections.load;
  return std::reduce(loads.begin(), loads.end()).real();
}

FittedStarts::Terms FittedStarts::terms_of(const Anchor& base, double load, const Outage& outage) {
  const Equations& solved = base.equations();
  Complex power = 0;
  for (const int k : outage.branches) {
    const Branch& branch = base.model().grid->branches[k];
    power += branch_flow(branch, solved.state.voltage[branch.from], solved.state.voltage[branch.to]).from;
  }
  for (const int g : outage.generators)
    power += Complex(solved.injections.schedule[g].real(),
                     solved.supplied[base.model().grid->generators[g].bus].imag());
  for (const BusLoss& loss : outage.at_buses)
    power -= each_times(solved.injections.load[loss.bus], loss.load_shares);
  return {1, power.real(), power.imag(), load, power.real() * load};
}

// Gram and Schmidt's method. A term that adds nothing, such as a load that never changes, is left out.
void FittedStarts::find_basis(std::span<const Terms> samples, Fit& fit) {
  const auto product = [&](const Terms& one, const Terms& other) {
    double sum = 0;
    for (const Terms& sample : samples) {
      sum += std::inner_product(one.begin(), one.end(), sample.begin(), 0.0) *
             std::inner_product(other.begin(), other.end(), sample.begin(), 0.0);
    }
    return sum;
  };
  for (int k = 0; k < kStartTerms; ++k) {
    Terms term{};
    term[k] = 1;
    const double whole = std::sqrt(product(term, term));
    for (const Terms& earlier : std::span(fit.basis).first(k)) {
      const double along = product(term, earlier);
      for (int j = 0; j < kStartTerms; ++j) term[j] -= along * earlier[j];
    }
    const double rest = std::sqrt(product(term, term));
    for (int j = 0; rest > kLeastNewShare * whole && j < kStartTerms; ++j) fit.basis[k][j] = term[j] / rest;
  }
}

FittedStarts::Terms FittedStarts::in_basis(const Fit& fit, const Terms& terms) {
  Terms result{};
  for (int k = 0; k < kStartTerms; ++k)
    result[k] = std::inner_product(terms.begin(), terms.end(), fit.basis[k].begin(), 0.0);
  return result;
}

void FittedStarts::add_sample(const Anchor& base, Fit& fit, const Terms& terms, const Complex* voltage) {
  const Grid& grid = *base.model().grid;
  const std::size_t lanes = lane_count();
  const std::size_t per_bus = lanes * 2 * kStartTerms;
  const Terms weights = in_basis(fit, terms);
  float* const shapes = &shapes_[first_shape(fit)];
  for (int bus = 0; bus < buses_; ++bus) {
    const int row = grid.pattern.file_row[bus];
    if (row >= grid.bus_count || std::isnan(voltage[row].real())) continue;
    const Complex w = voltage[row] * reciprocal(base.equations().state.voltage[bus]) - 1.0;
    fit.sum_of_squares += squared(w);
    float* shape = shapes + bus * per_bus;
    for (const double weight : weights) {
      shape[0] += static_cast<float>(weight * w.real());
      shape[lanes] += static_cast<float>(weight * w.imag());
      shape += 2 * lanes;
    }
  }
}

bool FittedStarts::guess(const Anchor& base, std::span<const std::size_t> outages, StartGuess& into) const {
  if (fits_.empty()) return false;
  into = {&shapes_[first_shape(fits_[outages[0]])], {}};
  const double load = total_load(base);
  std::size_t guessed = 0;
  for (std::size_t lane = 0; lane < outages.size(); ++lane) {
    const Fit& fit = fits_[outages[lane]];
    const Terms weights = in_basis(fit, terms_of(base, load, fit.outage));
    const double leverage = std::inner_product(weights.begin(), weights.end(), weights.begin(), 0.0);
    if (!(leverage > 0 && leverage < kMostLeverage)) continue;
    for (int k = 0; k < kStartTerms; ++k) into.weights[k][lane] = static_cast<float>(weights[k]);
    ++guessed;
  }
  return 2 * guessed > outages.size();
}

}  // namespace gridlane
