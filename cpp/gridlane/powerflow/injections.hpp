// The load and generation of one scenario.
#pragma once

#include <cstddef>
#include <vector>

#include "gridlane/network/model.hpp"

namespace gridlane {

// A row of the user's arrays, in MW and MVAr and in the file's order. Null keeps the network's own values.
struct Scenario {
  const double* load_p = nullptr;
  const double* load_q = nullptr;
  const double* gen_p = nullptr;
  const double* gen_q = nullptr;
  const double* gen_vm = nullptr;  // set-points in p.u.
};

// Per bus, in per unit. `generation` leaves out what the solution decides: the sources' reactive power.
struct Injections {
  Injections() = default;
  explicit Injections(const Model& model, const Scenario& scenario = {}) { assign(model, scenario); }

  void assign(const Model& model, const Scenario& scenario);
  void assign_sum(const Injections& base, double factor, const Injections& change);
  [[nodiscard]] bool finite() const;

  std::vector<Complex> load, generation;
  std::vector<Complex> schedule;  // each generator's part of `generation`
};

}  // namespace gridlane
