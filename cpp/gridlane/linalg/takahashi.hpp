// The blocks of a matrix's inverse that lie on the pattern of its factors, by Takahashi's equations. All of
// them together cost about as much as the factors did.
//
// For A = L D U with unit triangles, and Z = inv(A), from the root of the elimination tree down:
//
//     Z_ij = -sum_k U_ik Z_kj,    Z_ji = -sum_k Z_jk L_ki,    Z_ii = inv(D_i) - sum_k U_ik Z_ki,
//
// where j and k run over the later buses of row i.
#pragma once

#include <vector>

#include "gridlane/linalg/pattern.hpp"

namespace gridlane {

// At entry (i, j) of Pattern::upper, `z` gives U_ij as `upper`, L_ji as `lower`, Z_ij as `above` and Z_ji as
// `below`. These two start at zero, and `diagonal` at inv(D). If kSymmetric, `above` is only read.
template <class Inverse>
void takahashi(const Pattern& pattern, const Inverse& z) {
  const SparseRows& rows = pattern.upper;
  std::vector<typename Inverse::Block> lower(pattern.longest_row);
  std::vector<int> meetings(pattern.longest_row);
  for (int i = pattern.size - 1; i >= 0; --i) {
    const int first = rows.start[i];
    const int end = rows.start[i + 1];
    for (int k = first; k < end; ++k) lower[k - first] = z.lower(i, k);
    for (int k = first; k < end; ++k) {
      const auto& z_kk = z.diagonal(rows.column[k]);
      z.subtract_product(z.below(k), z_kk, lower[k - first]);
      if constexpr (!Inverse::kSymmetric) z.subtract_product(z.above(k), z.upper(k), z_kk);
      rows.find_later(k, end, meetings.data());
      for (int j = k + 1; j < end; ++j) {
        const int kj = meetings[j - k - 1];
        z.subtract_product(z.below(j), z.below(kj), lower[k - first]);
        z.subtract_product(z.below(k), z.above(kj), lower[j - first]);
        if constexpr (!Inverse::kSymmetric) {
          z.subtract_product(z.above(j), z.upper(k), z.above(kj));
          z.subtract_product(z.above(k), z.upper(j), z.below(kj));
        }
      }
      z.subtract_product(z.diagonal(i), z.upper(k), z.below(k));
    }
  }
}

}  // namespace gridlane
