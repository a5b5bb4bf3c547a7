// Kron reduction: a node without an injection is eliminated once, and no iteration meets it again.
#pragma once

#include <span>
#include <vector>

#include "gridlane/threephase/circuit.hpp"

namespace gridlane::threephase {

class KronReduction {
 public:
  struct Entry {
    int node;
    Complex value;
  };

  // Terms with a weight only join their nodes. Of the nodes that are not `needed`, it eliminates those whose
  // fill costs less than they do.
  KronReduction(std::span<const Term> admittance, const std::vector<bool>& needed);

  // For a node that stays, its row of the reduced matrix. For another, V[node] = -sum(value V[entry.node]).
  std::vector<std::vector<Entry>> rows;
  std::vector<Complex> diagonal;
  std::vector<int> eliminated;  // in order
  std::vector<bool> gone;

 private:
  Complex& entry(int row, int node);
  [[nodiscard]] bool is_worth_eliminating(int node, bool with_fill);
  void eliminate(int node);

  const std::vector<bool>* needed_;
  std::vector<int> mark_;
};

}  // namespace gridlane::threephase
