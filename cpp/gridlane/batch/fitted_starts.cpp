#include "gridlane/batch/fitted_starts.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>

namespace gridlane {
namespace {

constexpr std::size_t kFittedRows = 10;
constexpr std::size_t kLeastRowsToFit = 16 * kFittedRows;  // the fitted rows are solved twice
constexpr double kLeastNewShare = 1e-5;                    // of a term, beyond what the earlier ones explain
constexpr double kMostLeverage = 50;  // a row that lies further from the fitted ones starts at its anchor
constexpr double kMostMisfit = 0.02;  // of a shape; the first step from the anchor does nearly as well

double sum_of_squares(const Shape& shape) {
  return std::transform_reduce(shape.begin(), shape.end(), 0.0, std::plus{},
                               [](Complex x) { return squared(x); });
}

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
                           const Study& study, const Execution& execution) {
  const std::size_t outages = study.outages.rows.size();
  const std::size_t bytes = outages * kTerms * engine.grid.size() * sizeof(Shape::value_type);
  CaseSolver solver(engine, options);
  if (!solver.takes_starts() || study.batch.switches() || bytes == 0 || bytes > kMostShapeBytes) return;
  const std::vector<std::size_t> rows = rows_to_fit(engine.grid, study);
  if (rows.empty()) return;

  fits_.resize(outages);
  for (std::size_t j = 0; j < outages; ++j) study.outages.read(j, fits_[j].outage);
  RowAnchor anchor(engine.model, cuts, study.batch, options);
  std::vector<std::array<Terms, kFittedRows>> samples(outages);
  for (std::size_t k = 0; k < rows.size(); ++k) {
    const Anchor& base = anchor.solve(rows[k], &study.solutions[rows[k]]);
    const double load = total_load(base);
    for (std::size_t j = 0; j < outages; ++j) samples[j][k] = terms_of(base, load, fits_[j].outage);
  }
  for (std::size_t j = 0; j < outages; ++j) find_basis(samples[j], fits_[j]);

  for (std::size_t k = 0; k < rows.size(); ++k) {
    find_shapes(solver, anchor.solve(rows[k], &study.solutions[rows[k]]), cuts, study.outages, execution,
                [&](std::size_t j, const Shape& shape) { add_sample(fits_[j], samples[j][k], shape); });
  }
  for (Fit& fit : fits_) {
    if (!is_good(fit)) fit = {};
  }
}

// The samples' sum of squares is that of the shapes, plus that of what the fit misses.
bool FittedStarts::is_good(const Fit& fit) {
  double misfit = fit.sum_of_squares;
  for (const Shape& shape : fit.shapes) misfit -= sum_of_squares(shape);
  return fit.samples == kFittedRows && misfit <= kMostMisfit * kMostMisfit * fit.sum_of_squares;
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
  for (int k = 0; k < kTerms; ++k) {
    Terms term{};
    term[k] = 1;
    const double whole = std::sqrt(product(term, term));
    for (const Terms& earlier : std::span(fit.basis).first(k)) {
      const double along = product(term, earlier);
      for (int j = 0; j < kTerms; ++j) term[j] -= along * earlier[j];
    }
    const double rest = std::sqrt(product(term, term));
    for (int j = 0; rest > kLeastNewShare * whole && j < kTerms; ++j) fit.basis[k][j] = term[j] / rest;
  }
}

FittedStarts::Terms FittedStarts::in_basis(const Fit& fit, const Terms& terms) {
  Terms result{};
  for (int k = 0; k < kTerms; ++k)
    result[k] = std::inner_product(terms.begin(), terms.end(), fit.basis[k].begin(), 0.0);
  return result;
}

// With orthonormal terms, a term's shape is the sum of the samples times their values of it.
void FittedStarts::add_sample(Fit& fit, const Terms& terms, const Shape& sample) {
  const Terms weights = in_basis(fit, terms);
  for (int k = 0; k < kTerms; ++k) {
    fit.shapes[k].resize(sample.size());
    for (std::size_t bus = 0; bus < sample.size(); ++bus)
      fit.shapes[k][bus] += static_cast<float>(weights[k]) * sample[bus];
  }
  fit.sum_of_squares += sum_of_squares(sample);
  ++fit.samples;
}

Starts FittedStarts::around(const Anchor& base) const {
  if (fits_.empty() || !base.usable()) return {};
  return [this, &base, load = total_load(base)](std::size_t row, std::vector<StartTerm>& terms) {
    const Fit& fit = fits_[row];
    const Terms weights = in_basis(fit, terms_of(base, load, fit.outage));
    const double leverage = std::inner_product(weights.begin(), weights.end(), weights.begin(), 0.0);
    for (int k = 0; leverage > 0 && leverage < kMostLeverage && k < kTerms; ++k)
      terms.push_back({&fit.shapes[k], static_cast<float>(weights[k])});
  };
}

}  // namespace gridlane
