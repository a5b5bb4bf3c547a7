// A circuit in the order in which it is solved. Its live nodes stand in three parts:
//
//   passive  [0, first_active)             gone by Kron reduction, and visited only for the results
//   shared   [first_active, first_device)  on factors that all lanes share
//   device   [first_device, size)          of devices and their sensors, on factors of each lane's own
//
// The ground, and every dead node, is at `size`. Every index here is such a position.
#pragma once

#include <memory>
#include <tuple>
#include <vector>

#include "gridlane/linalg/block_matrix.hpp"
#include "gridlane/threephase/circuit.hpp"

namespace gridlane::threephase {

class KronReduction;

inline Block block_of(Complex y) { return {y.real(), y.imag(), -y.imag(), y.real()}; }
inline void add(Block& sum, const Block& m, double factor = 1) {
  sum = {sum.a + factor * m.a, sum.c + factor * m.c, sum.b + factor * m.b, sum.d + factor * m.d};
}
inline Block& entry_of(BlockMatrix& matrix, int row, int column) {
  return row == column ? matrix.diagonal[row]
                       : matrix.off_diagonal[matrix.pattern->neighbours.find(row, column)];
}

// Sparse rows of complex numbers, in both precisions.
struct ComplexRows {
  SparseRows shape{{0}, {}};
  std::tuple<std::vector<Complex>, std::vector<std::complex<float>>> values;

  template <class Scalar = double>
  [[nodiscard]] const std::vector<std::complex<Scalar>>& in() const {
    return std::get<std::vector<std::complex<Scalar>>>(values);
  }
  [[nodiscard]] int rows() const { return static_cast<int>(shape.start.size()) - 1; }
  [[nodiscard]] Complex times(int row, std::span<const Complex> voltage) const;
  void append(int column, Complex value);
  void end_row() { shape.start.push_back(shape.entries()); }
};

struct Layout {
  // Without `with_devices`, they keep their stored settings, and the third part is empty.
  Layout(const Circuit& source, bool with_devices);

  const Circuit* circuit;
  int first_active = 0, first_device = 0, size = 0;
  std::vector<int> position;  // of each node of the circuit
  std::vector<int> node;      // at each position
  ComplexRows passive;        // V = row V

  // The active nodes' matrix has a numbering of its own.
  std::unique_ptr<const Pattern> pattern;
  std::unique_ptr<BlockMatrix> network;
  std::vector<int> pattern_row, pattern_position;  // of each position, and the reverse
  SparseRows upper;                                // the shared nodes' rows of pattern->upper

  // What is left of the matrix at the device nodes, counted from `first_device`. So are the terms.
  std::unique_ptr<const Pattern> device_pattern;
  std::vector<Term> device_admittance, sensors, device_meters;

  // Legs of one law, all grounded or none, end at `end`.
  struct LegRun {
    int end, law;
    bool grounded;
  };
  std::vector<Leg> legs;
  std::vector<LegRun> leg_runs;

  // The plain meters come first, then the stiff ones, and then the rows of `device_meters`. A stiff meter is
  // across so little impedance that single precision would lose the difference of its voltages.
  ComplexRows meters;
  int first_stiff = 0;
  std::vector<int> meter_branch;

  // The currents into the sources, without J, and then into the shunts.
  ComplexRows ports;
  std::vector<int> port_position;
  int first_shunt = 0;

  std::vector<std::array<int, 3>> three_phase_buses;

  [[nodiscard]] int at(int circuit_node) const {
    return circuit_node == kGround ? size : position[circuit_node];
  }
  [[nodiscard]] int device_nodes() const { return size - first_device; }

 private:
  void order_active(const KronReduction& kron, const std::vector<bool>& live,
                    const std::vector<bool>& of_device);
  void order_passive(const KronReduction& kron);
  void place_legs();
  void place_meters();
  void place_ports(std::span<const Term> terms);
  [[nodiscard]] Term on_device_nodes(Term term, int row) const;
};

// An admittance, in ratings per p.u., above which a meter is stiff.
constexpr double kStiffMeter = 1e4;

}  // namespace gridlane::threephase
