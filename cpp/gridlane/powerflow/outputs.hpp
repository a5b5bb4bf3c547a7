// From a solved state to what users ask for, in the file's order.
#pragma once

#include <span>
#include <utility>
#include <vector>

#include "gridlane/powerflow/equations.hpp"

namespace gridlane {

// Dead buses are NaN.
void write_voltages(const Model& model, std::span<const Complex> voltage, Complex* in_file_order);
std::vector<Complex> read_voltages(const Grid& grid, const Complex* in_file_order);

// In MW and MVAr, from voltages in the file's order. Zero on an open branch, NaN on a dead one.
void write_branch_flows(const Grid& grid, const Complex* in_file_order, std::span<const double> settings,
                        Complex* from, Complex* to);

// Per generator, in per unit; zero if it is off or dead.
std::vector<double> scheduled_outputs(const Injections& injections);

// The next two are per generator, in per unit, at the point last evaluated.
std::vector<Complex> generator_outputs(const Equations& equations);
std::vector<double> active_outputs(const Equations& equations);

// The units that take up the imbalance, each with its active power in per unit.
using SlackOutputs = std::vector<std::pair<int, double>>;
SlackOutputs slack_outputs(const Equations& equations);

Excess worst_excess(const Equations& equations);

}  // namespace gridlane
