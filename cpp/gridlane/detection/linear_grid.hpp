// The network about its operating point: J x = p, with p normal of diagonal covariance Q.
//
// PMUs read angles y = H x + e, with e of covariance R. Everything about y then follows from the sparse
// matrix K = [H' R^-1 H, J'; J, -Q]: K (x, lambda) = (H' R^-1 y, 0) gives the likeliest state x and the
// multipliers lambda = Q^-1 J x. A bus's block holds (angle, magnitude, lambda of P, lambda of Q).
// A reference bus has no P equation, yet its angle is free: a common rotation changes nothing.
#pragma once

#include <span>
#include <vector>

#include "gridlane/linalg/block_ldl.hpp"

namespace gridlane::detection {

// Flat, row-major views. Branches are the closed ones, each between two different buses.
struct GridData {
  std::span<const int> ends;                // (branches, 2)
  std::span<const double> branch_jacobian;  // (branches, 4, 4): P, Q at each end by angle, magnitude at each
  std::span<const double> branch_power;     // (branches, 4)
  std::span<const double> bus_jacobian;     // (buses, 2): P and Q by magnitude, of shunts and loads
  std::span<const double> variance;         // (buses, 2): of P and Q
  std::span<const int> reference;           // the reference bus of each bus's island
  std::span<const bool> holds_voltage;
};

// Opening the line turns J x = p into (J - u w') x = p + power. Vectors run over both ends.
struct Line {
  int from = 0;  // places in the pattern's order
  int to = 0;
  int slot = 0;
  Vector4 u;
  Vector4 w;
  Vector4 power;
  Vector4 injection;           // moves the intact grid as the outage does
  double detour = 0.0;         // 1 - w' J^-1 u: the share of a transfer between its ends that goes around it
  double flow_variance = 0.0;  // of w' x
  bool bridge = false;
};

struct LinearGrid {
  explicit LinearGrid(const GridData& data);

  // The change of each bus's angle for these changes of P and Q, of shape (buses, 2).
  [[nodiscard]] std::vector<double> angle_response(std::span<const double> injections) const;

  Pattern pattern;
  SymmetricBlocks matrix;      // K without measurements
  SymmetricBlocks grounded;    // its factors, with the references' angles pinned
  std::vector<int> reference;  // by place
  std::vector<Line> lines;
  double log_jacobian = 0.0;  // ln |det J|
};

// K^-1 among a line's four state entries and its four multipliers.
struct EndBlocks {
  EndBlocks(const SymmetricBlocks& inverse, const Line& line);

  Block4 state;
  Block4 cross;  // rows: state; columns: multipliers
  Block4 multiplier;
};

}  // namespace gridlane::detection
