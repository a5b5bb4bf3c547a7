#include "gridlane/detection/linear_grid.hpp"

#include <algorithm>
#include <cmath>
#include <stdexcept>

#include "gridlane/detection/block_system.hpp"

namespace gridlane::detection {
namespace {

using RowMajorBlock = Eigen::Matrix<double, 4, 4, Eigen::RowMajor>;
using Half = Eigen::Matrix2d;

// A bridge has no detour at all; the shortest real lines leave some 1e-5.
constexpr double kLeastDetour = 1e-7;

Pattern make_pattern(const GridData& data) {
  const auto buses = static_cast<int>(data.reference.size());
  if (std::ranges::any_of(data.reference, [&](int bus) { return bus < 0 || bus >= buses; })) {
    throw std::invalid_argument("a reference names a bus that does not exist");
  }
  // Until all else in its island is eliminated, nothing need determine a reference's angle.
  return {buses, checked_edges(buses, data.ends), {.last = data.reference, .extra_nodes = {}}};
}

void add_jacobian(Block4& block, const Half& forward, const Half& backward) {
  block.bottomLeftCorner<2, 2>() += forward;
  block.topRightCorner<2, 2>() += backward.transpose();
}

void add_bus(LinearGrid& grid, const GridData& data, std::size_t bus) {
  const int place = grid.pattern.position[bus];
  grid.reference[place] = grid.pattern.position[data.reference[bus]];
  const bool balances = grid.reference[place] == place;
  Block4& block = grid.matrix.diagonal[place];
  block(2, 2) = balances ? -1.0 : -data.variance[2 * bus];
  if (data.holds_voltage[bus]) {
    block(1, 1) = 1.0;
    block(3, 3) = -1.0;
    return;
  }
  block(3, 3) = -data.variance[(2 * bus) + 1];
  const Half own{{0.0, balances ? 0.0 : data.bus_jacobian[2 * bus]}, {0.0, data.bus_jacobian[(2 * bus) + 1]}};
  add_jacobian(block, own, own);
}

void add_line(LinearGrid& grid, const GridData& data, std::size_t k) {
  const int from = data.ends[2 * k];
  const int to = data.ends[(2 * k) + 1];
  const auto is_set = [](bool value) { return value ? 1.0 : 0.0; };
  const Vector4 unknowns(1.0, is_set(!data.holds_voltage[from]), 1.0, is_set(!data.holds_voltage[to]));
  const Vector4 equations(is_set(data.reference[from] != from), unknowns[1], is_set(data.reference[to] != to),
                          unknowns[3]);
  const Block4 whole = Eigen::Map<const RowMajorBlock>(&data.branch_jacobian[16 * k]);
  const Block4 jacobian = equations.asDiagonal() * whole * unknowns.asDiagonal();

  Line& line = grid.lines.emplace_back();
  line.from = grid.pattern.position[from];
  line.to = grid.pattern.position[to];
  line.slot = grid.pattern.upper.find(std::min(line.from, line.to), std::max(line.from, line.to));
  // The rank-one part that is exact for the angles, and nearest for the magnitudes.
  line.u = jacobian.col(0);
  line.w = unknowns.cwiseProduct(whole.transpose() * whole.col(0)) / whole.col(0).squaredNorm();
  line.power = equations.cwiseProduct(Eigen::Map<const Vector4>(&data.branch_power[4 * k]));

  add_jacobian(grid.matrix.diagonal[line.from], jacobian.topLeftCorner<2, 2>(),
               jacobian.topLeftCorner<2, 2>());
  add_jacobian(grid.matrix.diagonal[line.to], jacobian.bottomRightCorner<2, 2>(),
               jacobian.bottomRightCorner<2, 2>());
  const Half from_by_to = jacobian.topRightCorner<2, 2>();
  const Half to_by_from = jacobian.bottomLeftCorner<2, 2>();
  const bool from_is_row = line.from > line.to;
  add_jacobian(grid.matrix.lower[line.slot], from_is_row ? from_by_to : to_by_from,
               from_is_row ? to_by_from : from_by_to);
}

// Without measurements, the cross blocks of K^-1 are those of J^-1.
void find_detour(Line& line, const EndBlocks& blocks) {
  const Vector4 response = blocks.cross * line.u;
  line.detour = 1.0 - line.w.dot(response);
  line.flow_variance = line.w.dot(blocks.state * line.w);
  line.bridge = std::abs(line.detour) < kLeastDetour;
  if (line.bridge) {
    // The end that a transfer turns is cut off. What remains only loses the power at its own end.
    line.power.segment<2>(std::abs(response[0]) > std::abs(response[2]) ? 0 : 2).setZero();
    line.injection = line.power;
  } else {
    line.injection = line.power + line.u * (line.w.dot(blocks.cross * line.power) / line.detour);
  }
}

}  // namespace

LinearGrid::LinearGrid(const GridData& data) : pattern(make_pattern(data)), reference(data.reference.size()) {
  matrix.diagonal.assign(reference.size(), Block4::Zero());
  matrix.lower.assign(pattern.upper.entries(), Block4::Zero());
  for (std::size_t bus = 0; bus < reference.size(); ++bus) add_bus(*this, data, bus);
  for (std::size_t k = 0; k < data.ends.size() / 2; ++k) add_line(*this, data, k);

  grounded = matrix;
  for (const int place : reference) grounded.diagonal[place](0, 0) = 1.0;
  log_jacobian = factorize(pattern, grounded) / 2;
  SymmetricBlocks inverse;
  invert_on_pattern(pattern, grounded, inverse);
  for (Line& line : lines) find_detour(line, EndBlocks(inverse, line));
}

std::vector<double> LinearGrid::angle_response(std::span<const double> injections) const {
  std::vector<Vector4> state(reference.size());
  for (std::size_t bus = 0; bus < state.size(); ++bus) {
    state[pattern.position[bus]] = {0.0, 0.0, injections[2 * bus], injections[(2 * bus) + 1]};
  }
  solve(pattern, grounded, state);
  std::vector<double> angles(state.size());
  std::ranges::transform(pattern.position, angles.begin(), [&](int place) { return state[place][0]; });
  return angles;
}

EndBlocks::EndBlocks(const SymmetricBlocks& inverse, const Line& line) {
  const Block4& ff = inverse.diagonal[line.from];
  const Block4& tt = inverse.diagonal[line.to];
  const Block4 ft = line.from > line.to ? inverse.lower[line.slot] : inverse.lower[line.slot].transpose();
  const Block4 tf = ft.transpose();
  const auto gather = [&](Block4& out, int row, int column) {
    out.topLeftCorner<2, 2>() = ff.block<2, 2>(row, column);
    out.topRightCorner<2, 2>() = ft.block<2, 2>(row, column);
    out.bottomLeftCorner<2, 2>() = tf.block<2, 2>(row, column);
    out.bottomRightCorner<2, 2>() = tt.block<2, 2>(row, column);
  };
  gather(state, 0, 0);
  gather(cross, 0, 2);
  gather(multiplier, 2, 2);
}

}  // namespace gridlane::detection
