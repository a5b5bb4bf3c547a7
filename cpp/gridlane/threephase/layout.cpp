#include "gridlane/threephase/layout.hpp"

#include <algorithm>
#include <numeric>

#include "gridlane/threephase/kron.hpp"

namespace gridlane::threephase {
namespace {

using Edges = std::vector<std::pair<int, int>>;

SparseRows by_row(std::span<const Term> terms, int rows) {
  return SparseRows::grouped(rows, static_cast<int>(terms.size()), [&](int k) { return terms[k].row; });
}

void join_all(std::span<const int> nodes, Edges& edges) {
  for (std::size_t i = 0; i < nodes.size(); ++i) {
    for (std::size_t j = 0; j < i; ++j) edges.emplace_back(nodes[i], nodes[j]);
  }
}

std::vector<bool> nodes_of_devices(const Circuit& circuit) {
  std::vector<bool> found(circuit.nodes);
  std::vector<bool> moves(circuit.meter_branch.size());
  for (const Term& term : circuit.admittance) {
    if (term.weight >= 0) found[term.row] = found[term.node] = true;
  }
  for (const Term& term : circuit.sensors) found[term.node] = true;
  for (const Term& term : circuit.meters) moves[term.row] = moves[term.row] || term.weight >= 0;
  for (const Term& term : circuit.meters) found[term.node] = found[term.node] || moves[term.row];
  return found;
}

}  // namespace

Complex ComplexRows::times(int row, std::span<const Complex> voltage) const {
  Complex sum = 0;
  for (int k = shape.start[row]; k < shape.start[row + 1]; ++k) sum += in()[k] * voltage[shape.column[k]];
  return sum;
}

void ComplexRows::append(int column, Complex value) {
  shape.column.push_back(column);
  std::get<0>(values).push_back(value);
  std::get<1>(values).emplace_back(value);
}

Layout::Layout(const Circuit& source, bool with_devices) : circuit(&source) {
  const std::vector<bool> of_device =
      with_devices ? nodes_of_devices(source) : std::vector<bool>(source.nodes);
  std::vector<bool> needed = of_device;
  for (const Term& term : source.sources) needed[term.row] = true;
  for (const Leg& leg : source.legs) {
    needed[leg.from] = true;
    if (leg.to != kGround) needed[leg.to] = true;
  }
  std::vector<bool> live = needed;
  for (const Term& term : source.admittance) live[term.row] = live[term.node] = true;

  const KronReduction kron(source.admittance, needed);
  size = static_cast<int>(std::ranges::count(live, true));
  first_active = static_cast<int>(kron.eliminated.size());
  position.assign(source.nodes, size);
  order_active(kron, live, of_device);
  order_passive(kron);
  node.resize(size);
  for (int k = 0; k < source.nodes; ++k) {
    if (live[k]) node[position[k]] = k;
  }

  if (device_nodes() > 0) {
    for (const Term& term : source.admittance) {
      if (term.weight >= 0)
        device_admittance.push_back(on_device_nodes(term, position[term.row] - first_device));
    }
    for (const Term& term : source.sensors) sensors.push_back(on_device_nodes(term, term.row));
  }
  place_legs();
  place_meters();
  place_ports(source.sources);
  first_shunt = ports.rows();
  place_ports(source.shunts);
  for (const auto& [a, b, c] : source.three_phase_buses) three_phase_buses.push_back({at(a), at(b), at(c)});
}

Term Layout::on_device_nodes(Term term, int row) const {
  return {row, position[term.node] - first_device, term.value, term.weight};
}

void Layout::order_active(const KronReduction& kron, const std::vector<bool>& live,
                          const std::vector<bool>& of_device) {
  std::vector<int> active;
  std::vector<int> index(circuit->nodes, -1);              // in `active`
  std::vector<int> devices;                                // likewise
  std::vector<int> device_index(size - first_active, -1);  // in `devices`, of each of `active`
  for (int k = 0; k < circuit->nodes; ++k) {
    if (!live[k] || kron.gone[k]) continue;
    index[k] = static_cast<int>(active.size());
    active.push_back(k);
    if (!of_device[k]) continue;
    device_index[index[k]] = static_cast<int>(devices.size());
    devices.push_back(index[k]);
  }
  Edges edges;
  for (const int k : active) {
    for (const auto& entry : kron.rows[k]) edges.emplace_back(index[k], index[entry.node]);
  }
  for (const Leg& leg : circuit->legs) {
    if (leg.to != kGround) edges.emplace_back(index[leg.from], index[leg.to]);
  }
  Edges device_edges;
  for (const auto& [from, to] : edges) {
    if (device_index[from] >= 0 && device_index[to] >= 0)
      device_edges.emplace_back(device_index[from], device_index[to]);
  }
  join_all(devices, edges);  // so that the ordering works towards them
  pattern = std::make_unique<Pattern>(static_cast<int>(active.size()), edges, OrderRules{devices, {}});

  std::vector<int> shared;  // rows of the pattern
  for (int row = 0; row < pattern->size; ++row) {
    if (device_index[pattern->file_row[row]] >= 0) continue;
    position[active[pattern->file_row[row]]] = first_active + static_cast<int>(shared.size());
    shared.push_back(row);
    // The last node of a stretch between devices has all of them in its row.
    if (const int parent = pattern->parent(row); parent < 0 || device_index[pattern->file_row[parent]] < 0)
      continue;
    std::vector<int> ends;
    for (const int column : pattern->upper.row(row)) ends.push_back(device_index[pattern->file_row[column]]);
    join_all(ends, device_edges);
  }
  first_device = first_active + static_cast<int>(shared.size());
  if (!devices.empty())
    device_pattern = std::make_unique<Pattern>(static_cast<int>(devices.size()), device_edges);
  for (int k = 0; k < std::ssize(devices); ++k)
    position[active[devices[k]]] = first_device + device_pattern->position[k];

  pattern_row.assign(size + 1, -1);
  for (int row = 0; row < pattern->size; ++row) {
    pattern_position.push_back(position[active[pattern->file_row[row]]]);
    pattern_row[pattern_position.back()] = row;
  }
  upper.start = {0};
  for (const int row : shared) {
    for (const int column : pattern->upper.row(row)) upper.column.push_back(pattern_position[column]);
    upper.start.push_back(upper.entries());
  }
  network = std::make_unique<BlockMatrix>(*pattern);
  for (const int k : active) {
    const int row = pattern_row[position[k]];
    network->diagonal[row] = block_of(kron.diagonal[k]);
    for (const auto& [other, value] : kron.rows[k])
      entry_of(*network, row, pattern_row[position[other]]) = block_of(value);
  }
}

// By distance from the active nodes, then by length: neighbouring rows are then independent, and their loops
// end where the processor expects.
void Layout::order_passive(const KronReduction& kron) {
  std::vector<int> depth(circuit->nodes, 0);
  std::vector<int> order(kron.eliminated.rbegin(), kron.eliminated.rend());
  for (const int k : order) {
    for (const auto& entry : kron.rows[k]) depth[k] = std::max(depth[k], depth[entry.node] + 1);
  }
  std::ranges::sort(order, {}, [&](int k) { return std::tuple(-depth[k], kron.rows[k].size(), k); });
  for (int k = 0; k < first_active; ++k) position[order[k]] = k;
  for (const int k : order) {
    for (const auto& [other, value] : kron.rows[k]) passive.append(position[other], -value);
    passive.end_row();
  }
}

void Layout::place_legs() {
  legs = circuit->legs;
  for (Leg& leg : legs) {
    leg.from = at(leg.from);
    leg.to = at(leg.to);
  }
  std::ranges::stable_sort(legs, {},
                           [&](const Leg& leg) { return std::tuple(leg.law, leg.to == size, leg.from); });
  for (int k = 0; k < std::ssize(legs); ++k) {
    const LegRun run{k + 1, legs[k].law, legs[k].to == size};
    if (k > 0 && leg_runs.back().law == run.law && leg_runs.back().grounded == run.grounded)
      leg_runs.pop_back();
    leg_runs.push_back(run);
  }
}

void Layout::place_meters() {
  enum Kind { kPlain, kStiff, kOfDevice };
  const std::vector<Term>& terms = circuit->meters;
  const int count = static_cast<int>(circuit->meter_branch.size());
  const SparseRows rows = by_row(terms, count);
  std::vector<std::tuple<Kind, int, int>> order;  // with the length and the row
  for (int row = 0; row < count; ++row) {
    const auto stiff = [&](int k) { return std::norm(terms[k].value) > kStiffMeter * kStiffMeter; };
    const auto of_device = [&](int k) { return position[terms[k].node] >= first_device; };
    if (rows.length(row) == 0) continue;
    const Kind kind = std::ranges::all_of(rows.row(row), of_device) ? kOfDevice
                      : std::ranges::any_of(rows.row(row), stiff)   ? kStiff
                                                                    : kPlain;
    order.emplace_back(kind, rows.length(row), row);
  }
  std::ranges::sort(order);
  for (const auto& [kind, length, row] : order) {
    for (const int k : rows.row(row)) {
      if (kind == kOfDevice) {
        device_meters.push_back(
            on_device_nodes(terms[k], static_cast<int>(meter_branch.size()) - meters.rows()));
      } else if (terms[k].weight < 0) {
        meters.append(position[terms[k].node], terms[k].value);
      }
    }
    if (kind != kOfDevice) meters.end_row();
    first_stiff += kind == kPlain;
    meter_branch.push_back(circuit->meter_branch[row]);
  }
}

void Layout::place_ports(std::span<const Term> terms) {
  const SparseRows rows = by_row(terms, circuit->nodes);
  for (int row = 0; row < circuit->nodes; ++row) {
    if (rows.length(row) == 0) continue;
    for (const int k : rows.row(row)) ports.append(position[terms[k].node], terms[k].value);
    ports.end_row();
    port_position.push_back(position[row]);
  }
}

}  // namespace gridlane::threephase
