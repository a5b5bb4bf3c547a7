// Seeded random networks.
#pragma once

#include <memory>
#include <vector>

#include "gridlane/controls/engine.hpp"
#include "tests/matrices.hpp"

namespace gridlane::tests {

struct Features {
  bool shared_slack = false, remote = false, dependent_loads = false;
};

// Bus 0 is the reference. Each plant has two buses behind transformers, of which the first has two units.
struct TestCase {
  static constexpr int kMeshBuses = 24, kPlants = 4, kBuses = kMeshBuses + 2 * kPlants;

  TestCase(unsigned seed, Features features) {
    Random random(seed);
    double load = 0;
    for (int row = 0; row < kBuses; ++row) {
      const double p = row < kMeshBuses ? random.between(5, 25) : 0;
      const double type = row == 0 ? 3 : row < kMeshBuses ? 1 : 2;
      bus.insert(bus.end(),
                 {double(row), type, p, 0.3 * p, 0, 0, 1, 1, row == 0 ? 10.0 : 0, 110, 1, 1.1, 0.9});
      if (features.dependent_loads) load_shares.insert(load_shares.end(), {0.2, 0.1, 0.3, 0.4});
      load += p;
    }
    const auto add_branch = [&](int from, int to, double tap) {
      branch.insert(branch.end(), {0, 0, random.between(0.002, 0.015), random.between(0.02, 0.07), 0.01, 60,
                                   0, 0, tap, 0, 1});
      from_bus.push_back(from);
      to_bus.push_back(to);
    };
    const auto add_unit = [&](int at, int held, double q_max, double set_point) {
      const double p = load / (3 * kPlants + 1) * random.between(0.7, 1.2);
      gen.insert(gen.end(),
                 {0, p, 0, q_max, -q_max / 2, set_point, 100, 1, p * random.between(1, 1.4), p / 2});
      gen_bus.push_back(at);
      if (features.remote) regulation.insert(regulation.end(), {double(held), random.between(1, 2)});
      if (features.shared_slack) weights.push_back(p);
    };
    for (const auto& [from, to] : random.mesh(kMeshBuses)) add_branch(from, to, 0);
    add_unit(0, 0, 100, 1.02);
    for (int plant = 0; plant < kPlants; ++plant) {
      const int held = 5 + 5 * plant;
      const double set_point = random.between(1.005, 1.025);
      for (const int side : {0, 1}) add_branch(kMeshBuses + 2 * plant + side, held, 0.99);
      for (const int side : {0, 0, 1})
        add_unit(kMeshBuses + 2 * plant + side, held, random.between(5, 25), set_point);
    }
  }

  [[nodiscard]] std::unique_ptr<Engine> engine() const {
    const auto table = [](const std::vector<double>& values, int columns) {
      return Table{values.data(), static_cast<int>(values.size()) / columns, columns};
    };
    return std::make_unique<Engine>(CaseTables{100,
                                               table(bus, 13),
                                               table(gen, 10),
                                               table(branch, 11),
                                               gen_bus,
                                               from_bus,
                                               to_bus,
                                               table(load_shares, 4),
                                               table(regulation, 2),
                                               {},
                                               table(weights, 1)});
  }

  std::vector<double> bus, gen, branch, load_shares, regulation, weights;
  std::vector<std::int64_t> gen_bus, from_bus, to_bus;
};

}  // namespace gridlane::tests
