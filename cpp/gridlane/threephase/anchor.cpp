#include "gridlane/threephase/anchor.hpp"

#include <algorithm>
#include <cmath>
#include <map>

#include "gridlane/linalg/block_lu.hpp"
#include "gridlane/threephase/controls.hpp"

namespace gridlane::threephase {
namespace {

using AnchorLeg = AnchorTables<double>::Leg;

Pair pair_of(Complex z) { return Pair{z.real(), z.imag()}; }
Block slope_of(const AnchorLeg& leg) { return {leg.a, leg.c, leg.b, leg.d}; }
Complex applied(const Block& m, Complex z) {
  return {m.a * z.real() + m.b * z.imag(), m.c * z.real() + m.d * z.imag()};
}
Block block_product(const Block& m, const Block& n) {
  return {m.a * n.a + m.b * n.c, m.c * n.a + m.d * n.c, m.a * n.b + m.b * n.d, m.c * n.b + m.d * n.d};
}

// The law's derivative in u. Rows lie on both sides of a nearby corner, and a wide difference suits them
// all. A jump must stay out of it.
std::array<double, 2> law_slope(const LoadLaw& law, bool jumps, double u) {
  const double width = law.cutoff > 0 ? 0.0005 : 0.005;  // a load fades out within 0.004
  double from = std::max(u - width, 0.0);
  double to = u + width;
  for (const double edge : {law.min, law.max}) {
    if (jumps && u <= edge) to = std::min(to, edge);
    if (jumps && u > edge) from = std::max(from, std::nextafter(edge, kInfinity));
  }
  const auto before = law.at(from);
  const auto after = law.at(to);
  return {(after[0] - before[0]) / (to - from), (after[1] - before[1]) / (to - from)};
}

template <class Scalar>
std::vector<BlockOf<Scalar>> rounded(const std::vector<Block>& blocks) {
  std::vector<BlockOf<Scalar>> result(blocks.size());
  std::ranges::transform(blocks, result.begin(), [](const Block& m) {
    return BlockOf<Scalar>{Scalar(m.a), Scalar(m.c), Scalar(m.b), Scalar(m.d)};
  });
  return result;
}

}  // namespace

Anchor::Anchor(const Layout& layout, const Demand& demand, const OperatingPoint& point)
    : voltage(layout.size + 1), weights(2 * layout.circuit->devices()) {
  device_weights(*layout.circuit, point.state, weights);
  linearize(layout, demand, point);
  std::vector<AnchorLeg>& legs = std::get<0>(tables_).legs;

  const Pattern& pattern = *layout.pattern;
  const std::vector<int>& row_of = layout.pattern_row;
  BlockMatrix matrix = *layout.network;
  for (const Term& term : layout.device_admittance) {
    add(entry_of(matrix, row_of[layout.first_device + term.row], row_of[layout.first_device + term.node]),
        block_of(term.value), weights[term.weight]);
  }
  std::vector<Pair> side(pattern.size);
  for (int row = 0; row < pattern.size; ++row)
    side[row] = pair_of(layout.circuit->source_current[layout.node[layout.pattern_position[row]]]);
  for (const AnchorLeg& leg : legs) {
    const Block slope = slope_of(leg);
    const Pair constant = pair_of(leg.current - applied(slope, leg.voltage));
    const int from = row_of[leg.from];
    const int to = row_of[leg.to];
    add(matrix.diagonal[from], slope);
    side[from] -= constant;
    if (leg.to == layout.size) continue;
    add(matrix.diagonal[to], slope);
    add(entry_of(matrix, from, to), slope, -1);
    add(entry_of(matrix, to, from), slope, -1);
    side[to] += constant;
  }

  const std::vector<Block> triangle(pattern.upper.entries());
  Factors factors{&pattern, triangle, std::vector<Block>(pattern.size), triangle};
  GRIDLANE_DISPATCH(eliminate)(matrix, factors);
  GRIDLANE_DISPATCH(substitute)(factors, side.data());
  for (int row = 0; row < pattern.size; ++row)
    voltage[layout.pattern_position[row]] = {side[row][0], side[row][1]};
  for (int k = layout.first_active - 1; k >= 0; --k) voltage[k] = layout.passive.times(k, voltage);
  for (AnchorLeg& leg : legs) {
    const Complex across = voltage[leg.from] - voltage[leg.to];
    leg.current += applied(slope_of(leg), across - leg.voltage);
    leg.voltage = across;
  }
  take_factors(layout, matrix, factors);
  measure(layout);
}

// With y = (G gp(u) - j B gq(u)), I = y V changes by y dV + (dy/du) V du, and du = u Re(conj(V) dV) / |V|^2.
void Anchor::linearize(const Layout& layout, const Demand& demand, const OperatingPoint& point) {
  const Circuit& circuit = *layout.circuit;
  std::vector<Demand::Feed> p = demand.p;
  std::vector<Demand::Feed> q = demand.q;
  for (int column = demand.columns(); const Inverter& inverter : circuit.inverters) {
    p[inverter.unit] = {column++, 1};
    q[inverter.unit] = {column++, 1};
  }
  std::vector<AnchorLeg>& legs = std::get<0>(tables_).legs;
  legs.reserve(layout.legs.size());
  for (const Layout::LegRun& run : layout.leg_runs) {
    const LoadLaw& law = circuit.laws[run.law];
    const bool jumps = law.jumps();
    while (std::ssize(legs) < run.end) {
      const Leg& leg = layout.legs[legs.size()];
      const double scale = 1 / (leg.rated_pu * leg.rated_pu);
      const double p_factor = p[leg.unit].factor * leg.share * scale;
      const double q_factor = q[leg.unit].factor * leg.share * scale;
      const double conductance = p_factor * point.values[p[leg.unit].column];
      const double susceptance = -q_factor * point.values[q[leg.unit].column];
      Complex v = 0;
      Complex current = 0;
      Block slope = block_of(leg.share > 0 ? Complex(conductance, susceptance) : 0);
      if (!point.voltage.empty()) {
        v = point.voltage[leg.from] - point.voltage[leg.to];
        const double u = std::sqrt(std::norm(v) * scale);
        const auto factor = law.at(u);
        const auto change = law_slope(law, jumps, u);
        const Complex y(conductance * factor[0], susceptance * factor[1]);
        const Complex radial =
            Complex(conductance * change[0], susceptance * change[1]) * v * (u > 0 ? scale / u : 0);
        current = y * v;
        slope = block_of(y);
        add(slope, {radial.real() * v.real(), radial.imag() * v.real(), radial.real() * v.imag(),
                    radial.imag() * v.imag()});
      }
      legs.push_back({leg.from, leg.to, p[leg.unit].column, q[leg.unit].column, p_factor, q_factor, scale, v,
                      current, slope.a, slope.c, slope.b, slope.d});
    }
  }
}

// The device nodes keep their Schur complement in place of factors.
void Anchor::take_factors(const Layout& layout, BlockMatrix& matrix, const Factors& factors) {
  const Pattern& pattern = *layout.pattern;
  const int first = layout.first_device;
  if (layout.device_pattern) {
    device_matrix = std::make_unique<BlockMatrix>(*layout.device_pattern);
    for (int i = 0; i < layout.device_nodes(); ++i) {
      const int row = layout.pattern_row[first + i];
      device_matrix->diagonal[i] = matrix.diagonal[row];
      for (const int j : layout.device_pattern->neighbours.row(i))
        entry_of(*device_matrix, i, j) = entry_of(matrix, row, layout.pattern_row[first + j]);
    }
  }
  AnchorTables<double>& tables = std::get<0>(tables_);
  tables.inverse_pivot.reserve(first - layout.first_active);
  tables.lower.reserve(layout.upper.entries());
  tables.upper.reserve(layout.upper.entries());
  for (int position = layout.first_active; position < first; ++position) {
    const int row = layout.pattern_row[position];
    const int end = pattern.upper.start[row + 1];
    const auto device = [&](int k) { return layout.pattern_position[pattern.upper.column[k]] - first; };
    tables.inverse_pivot.push_back(factors.inverse_pivot[row]);
    for (int k = pattern.upper.start[row]; k < end; ++k) {
      const Block& left = factors.lower[pattern.mirror[k]];
      tables.lower.push_back(block_product(left, factors.inverse_pivot[row]));
      tables.upper.push_back(factors.upper[k]);
      for (int j = pattern.upper.start[row]; device(k) >= 0 && j < end; ++j) {
        if (device(j) >= 0)
          add(entry_of(*device_matrix, device(k), device(j)), block_product(left, factors.upper[j]), -1);
      }
    }
  }
}

void Anchor::measure(const Layout& layout) {
  AnchorTables<double>& tables = std::get<0>(tables_);
  tables.phase_voltage.assign(layout.size + 1, kNaN);
  for (const int node : layout.circuit->phase_nodes)
    tables.phase_voltage[layout.at(node)] = voltage[layout.at(node)];

  tables.meters.resize(layout.meter_branch.size());
  for (int row = 0; row < layout.meters.rows(); ++row) tables.meters[row] = layout.meters.times(row, voltage);
  for (int row = layout.first_stiff; row < layout.meters.rows(); ++row) relieve_stiff_meter(layout, row);
  for (const Term& term : layout.device_meters) {
    tables.meters[layout.meters.rows() + term.row] +=
        (term.weight < 0 ? 1 : weights[term.weight]) * term.value * voltage[layout.first_device + term.node];
  }

  for (int row = 0; row < layout.ports.rows(); ++row) {
    const int position = layout.port_position[row];
    const bool source = row < layout.first_shunt;
    port_current.push_back(layout.ports.times(row, voltage) -
                           (source ? layout.circuit->source_current[layout.node[position]] : 0));
    const Complex power = voltage[position] * std::conj(port_current.back());
    if (source) supply -= power;
    loss -= power.real();
  }
  for (const AnchorLeg& leg : tables.legs) loss -= (leg.voltage * std::conj(leg.current)).real();
}

void Anchor::relieve_stiff_meter(const Layout& layout, int row) {
  AnchorTables<double>& tables = std::get<0>(tables_);
  const auto keep = [&](int column, const Block& value) {
    stiff_meters.column.push_back(column);
    tables.stiff_meters.push_back(value);
  };
  std::map<int, Block> sum;
  for (int k = layout.meters.shape.start[row]; k < layout.meters.shape.start[row + 1]; ++k)
    add(sum[layout.meters.shape.column[k]], block_of(layout.meters.in()[k]));
  // A row of the substitution names only later positions, which the loop has yet to reach.
  for (const auto& [position, value] : sum) {
    const int shared = position - layout.first_active;
    if (position >= layout.first_device || !(std::abs(value.a) + std::abs(value.c) > kStiffMeter / 4)) {
      keep(position, value);
    } else if (shared < 0) {
      for (int k = layout.passive.shape.start[position]; k < layout.passive.shape.start[position + 1]; ++k)
        add(sum[layout.passive.shape.column[k]], block_product(value, block_of(layout.passive.in()[k])));
    } else {
      keep(position + y_offset(layout), block_product(value, tables.inverse_pivot[shared]));
      for (int k = layout.upper.start[shared]; k < layout.upper.start[shared + 1]; ++k)
        add(sum[layout.upper.column[k]], block_product(value, tables.upper[k]), -1);
    }
  }
  stiff_meters.start.push_back(stiff_meters.entries());
}

void Anchor::add_single_precision() {
  using Phasor = std::complex<float>;
  auto& [exact, single] = tables_;
  single.legs.reserve(exact.legs.size());
  for (const AnchorLeg& leg : exact.legs) {
    single.legs.push_back({leg.from, leg.to, leg.p_column, leg.q_column, float(leg.p_factor),
                           float(leg.q_factor), float(leg.per_rated_squared), Phasor(leg.voltage),
                           Phasor(leg.current), float(leg.a), float(leg.c), float(leg.b), float(leg.d)});
  }
  single.lower = rounded<float>(exact.lower);
  single.inverse_pivot = rounded<float>(exact.inverse_pivot);
  single.upper = rounded<float>(exact.upper);
  single.stiff_meters = rounded<float>(exact.stiff_meters);
  single.phase_voltage = {exact.phase_voltage.begin(), exact.phase_voltage.end()};
  single.meters = {exact.meters.begin(), exact.meters.end()};
}

double Anchor::lowest_voltage() const {
  if (!std::ranges::all_of(voltage, [](Complex v) { return std::isfinite(std::norm(v)); })) return kNaN;
  double lowest = kInfinity;
  for (const Complex v : tables<double>().phase_voltage) lowest = std::min(lowest, std::norm(v));
  return std::sqrt(lowest);
}

}  // namespace gridlane::threephase
