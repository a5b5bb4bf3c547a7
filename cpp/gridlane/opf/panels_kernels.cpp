#include <algorithm>
#include <cstring>

#include "gridlane/opf/panels.hpp"
#include "gridlane/parallel/target.hpp"

GRIDLANE_BEGIN_TARGET
namespace {

// Four rows of a panel, in registers.
struct FourRows {
  static constexpr int kDoubles = GRIDLANE_VECTOR_BITS / 64, kParts = opf::kPanelWidth / kDoubles;
  using Part = double __attribute__((vector_size(GRIDLANE_VECTOR_BITS / 8)));

  GRIDLANE_INLINE void read(const double* panel) { std::memcpy(parts, panel, sizeof parts); }
  GRIDLANE_INLINE void write(double* panel) const { std::memcpy(panel, parts, sizeof parts); }

  // Row r gains factors[r stride] times `row`.
  template <int Sign>
  GRIDLANE_INLINE void add(const double* factors, std::ptrdiff_t stride, const double* row) {
#pragma GCC unroll 4
    for (int p = 0; p < kParts; ++p) {
      Part given;
      std::memcpy(&given, row + p * kDoubles, sizeof given);  // a row is not aligned as a vector
#pragma GCC unroll 4
      for (int r = 0; r < 4; ++r) parts[r][p] += Sign * factors[r * stride] * given;
    }
  }

  // Adds a block, or its transpose, times a panel.
  template <int Sign, bool Transposed = false>
  GRIDLANE_INLINE void add_product(const Block4& block, const double* panel) {
#pragma GCC unroll 4
    for (int c = 0; c < 4; ++c)
      add<Sign>(block.data() + (Transposed ? c : 4 * c), Transposed ? 4 : 1, panel + c * opf::kPanelWidth);
  }

  Part parts[4][kParts];  // NOLINT(modernize-avoid-c-arrays): std::array would drop the type's attributes
};

}  // namespace

void substitute_panels(const Pattern& pattern, const SymmetricBlocks& factors, std::span<const int> nodes,
                       opf::Panel* panels) {
  const SparseRows& upper = pattern.upper;
  for (const int node : nodes) {
    for (int k = upper.start[node]; k < upper.start[node + 1]; ++k) {
      FourRows later{};
      later.read(panels[upper.column[k]].data());
      later.add_product<-1>(factors.lower[k], panels[node].data());
      later.write(panels[upper.column[k]].data());
    }
  }
  for (std::size_t place = nodes.size(); place-- > 0;) {
    const int node = nodes[place];
    FourRows sum{};
    sum.add_product<1>(factors.diagonal[node], panels[node].data());
    for (int k = upper.start[node]; k < upper.start[node + 1]; ++k)
      sum.add_product<-1, true>(factors.lower[k], panels[upper.column[k]].data());
    sum.write(panels[node].data());
  }
}

void multiply_panel(const double* columns, int count, std::span<const opf::PanelRow> rows,
                    opf::PanelRow* result) {
  const auto length = std::ssize(rows);
  for (int first = 0; first < count;) {
    // The last few columns go one at a time, as four copies of themselves.
    const bool four = first + 4 <= count;
    FourRows sum{};
    for (std::ptrdiff_t k = 0; k < length; ++k)
      sum.add<1>(columns + first * length + k, four ? length : 0, rows[k].data());
    for (int r = 0; r < (four ? 4 : 1); ++r)
      std::memcpy(result[first++].data(), sum.parts[r], sizeof sum.parts[r]);
  }
}

GRIDLANE_END_TARGET
