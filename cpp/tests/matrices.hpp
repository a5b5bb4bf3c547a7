// Seeded random block matrices, and their dense twins.
#pragma once

#include <Eigen/Core>
#include <random>
#include <span>
#include <utility>
#include <vector>

#include "gridlane/linalg/block_matrix.hpp"

namespace gridlane::tests {

class Random {
 public:
  explicit Random(unsigned seed) : bits_(seed) {}

  // Not the library's distributions, which differ between its makers.
  double between(double low, double high) {
    return low + (high - low) * static_cast<double>(bits_()) / 0x1p32;
  }
  int below(int count) { return static_cast<int>(bits_() % count); }
  Pair pair() { return Pair{between(-1, 1), between(-1, 1)}; }
  Block block() { return {between(-1, 1), between(-1, 1), between(-1, 1), between(-1, 1)}; }

  std::vector<Pair> pairs(int count) {
    std::vector<Pair> values(count);
    for (Pair& value : values) value = pair();
    return values;
  }

  // A tree, and half as many edges again.
  std::vector<std::pair<int, int>> mesh(int buses) {
    std::vector<std::pair<int, int>> edges;
    const auto join = [&](int bus) { edges.emplace_back(bus, bus - 1 - below(std::min(bus, 10))); };
    for (int bus = 1; bus < buses; ++bus) join(bus);
    for (int k = 0; k < buses / 2; ++k) join(1 + below(buses - 1));
    return edges;
  }

  // Diagonally dominant, so that it needs no pivoting.
  BlockMatrix matrix(const Pattern& pattern) {
    BlockMatrix result(pattern);
    for (Block& entry : result.off_diagonal) entry = block();
    for (int bus = 0; bus < pattern.size; ++bus) {
      Block& own = result.diagonal[bus] = block();
      own.a += 3 + 2 * pattern.neighbours.length(bus);
      own.d += 3 + 2 * pattern.neighbours.length(bus);
    }
    return result;
  }

  Border border(int buses) {
    return {{{below(buses), pair()}, {below(buses), pair()}, {below(buses), pair()}},
            {{below(buses), pair()}, {below(buses), pair()}},
            between(1, 2)};
  }

 private:
  std::mt19937 bits_;
};

inline Eigen::MatrixXd dense(const BlockMatrix& matrix, std::span<const Border> borders = {}) {
  const Pattern& pattern = *matrix.pattern;
  const Eigen::Index size = 2 * (pattern.size + std::ssize(borders));
  Eigen::MatrixXd result = Eigen::MatrixXd::Identity(size, size);
  const auto put = [&](int i, int j, const Block& m) {
    result.block<2, 2>(2 * i, 2 * j) << m.a, m.b, m.c, m.d;
  };
  for (int i = 0; i < pattern.size; ++i) {
    put(i, i, matrix.diagonal[i]);
    for (int k = pattern.neighbours.start[i]; k < pattern.neighbours.start[i + 1]; ++k)
      put(i, pattern.neighbours.column[k], matrix.off_diagonal[k]);
  }
  int at = 2 * pattern.size;
  for (const Border& border : borders) {
    for (const int half : {0, 1}) {
      for (const auto& [bus, value] : border.column) result(2 * bus + half, at) += value[half];
      for (const auto& [bus, value] : border.row) result(at, 2 * bus + half) += value[half];
    }
    result(at, at) = border.corner;
    at += 2;
  }
  return result;
}

inline Eigen::VectorXd flat(std::span<const Pair> pairs) {
  Eigen::VectorXd result(2 * pairs.size());
  for (Eigen::Index i = 0; i < result.size(); ++i) result[i] = pairs[i / 2][i % 2];
  return result;
}

// Infinite if there is a NaN, so that no bound lets one pass.
inline double largest(const Eigen::MatrixXd& values) {
  return values.allFinite() ? values.cwiseAbs().maxCoeff() : std::numeric_limits<double>::infinity();
}

inline FactorsOf<float> rounded(const Factors& exact) {
  FactorsOf<float> factors;
  round_factors(exact, factors);
  return factors;
}

}  // namespace gridlane::tests
