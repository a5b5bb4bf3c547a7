#include "gridlane/cases/criteria.hpp"

#include <doctest/doctest.h>

#include <algorithm>
#include <array>

#include "tests/networks.hpp"

namespace gridlane::tests {
namespace {

// Voltages from 0.9 to 1.1 that may move by 0.06, and loadings up to 1. The intact network has less room.
Criteria usual_criteria(const Grid& grid) {
  Criteria criteria(grid);
  criteria.clearly_worse = 0.05;
  for (int quantity = 0; quantity < criteria.first_unit; ++quantity) {
    criteria.quantities[quantity] = quantity < criteria.first_branch
                                        ? QuantityLimits{{0.95, 1.05}, {0.9, 1.1}, {-0.06, 0.06}, 0.1, 1e-4}
                                        : QuantityLimits{{-kInfinity, 1}, {-kInfinity, 1}, {}, 1, 1e-4};
  }
  return criteria;
}

// What a value breaks, with the gates before the judge.
std::vector<Violation> judged(const Judge& judge, int quantity, double value) {
  std::vector<Extremes> none;
  std::vector<Violation> found;
  Readings readings = judge.readings(none);
  readings.offer(0, quantity, value);
  for (const Readings::Reading& reading : readings.found) judge.judge(reading, 3, found, none, readings);
  return found;
}

}  // namespace

TEST_CASE("a violation is past its limit, and clearly worse than a base case that was") {
  const auto engine = TestCase(70, {}).engine();
  Criteria criteria = usual_criteria(engine->grid);
  const int bus = engine->grid.pattern.position[6];
  const int light = criteria.first_branch + 1, heavy = criteria.first_branch + 2;
  std::vector<double> base(criteria.quantities.size(), 1);
  base[light] = 0.9;
  base[heavy] = 1.2;
  criteria.intact_rating[1] = 0.8 * criteria.rating[1];
  const Judge judge(engine->grid, criteria, base);

  const std::vector<Violation> intact = judge.of_base_case();
  REQUIRE(intact.size() == 2);
  CHECK(intact[0].value == doctest::Approx(0.9 / 0.8));
  CHECK(intact[1].element == 2);

  CHECK(judged(judge, light, 1.00009).empty());
  REQUIRE(judged(judge, light, 1.00011).size() == 1);
  CHECK(judged(judge, light, 1.00011)[0].is_new);

  CHECK(judged(judge, heavy, 1.24).empty());
  const std::vector<Violation> worse = judged(judge, heavy, 1.3);
  REQUIRE(worse.size() == 1);
  CHECK_FALSE(worse[0].is_new);
  CHECK(worse[0].severity == doctest::Approx(0.3));
  CHECK(added_severity(worse[0]) == doctest::Approx(0.1));

  const std::vector<Violation> low = judged(judge, bus, 0.88);
  REQUIRE(low.size() == 2);
  CHECK(low[0].kind == ViolationKind::kUndervoltage);
  CHECK(low[0].severity == doctest::Approx(0.2));
  CHECK(low[1].kind == ViolationKind::kDrop);
  CHECK(low[1].value == doctest::Approx(-0.12));
  CHECK((low[0].element == 6 && low[1].element == 6 && low[0].scenario == 3));
}

TEST_CASE("the gates lose no violation and no extreme, and of equal extremes the first row wins") {
  constexpr int kOutages = 60;
  const auto engine = TestCase(71, {}).engine();
  const Criteria criteria = usual_criteria(engine->grid);
  const Judge judge(engine->grid, criteria, std::vector<double>(criteria.quantities.size(), 1));
  Random random(71);
  for (const int quantity : {0, 5, criteria.first_branch, criteria.first_unit - 1}) {
    std::vector<double> values(kOutages);
    for (double& value : values) value = 0.855 + 0.01 * random.below(30);

    // Two threads, each of which goes backwards.
    std::vector<Violation> violations;
    std::array extremes{judge.no_extremes(KeptExtremes::kAll), judge.no_extremes(KeptExtremes::kAll)};
    std::array readings{judge.readings(extremes[0]), judge.readings(extremes[1])};
    for (int row = kOutages - 1; row >= 0; --row) {
      Readings& own = readings[row % 2];
      own.found.clear();
      own.offer(0, quantity, values[row]);
      if (!own.found.empty()) judge.judge(own.found[0], row, violations, extremes[row % 2], own);
    }
    Extremes both = extremes[1][quantity];
    both.include(extremes[0][quantity]);

    const QuantityLimits& limits = criteria.quantities[quantity];
    const auto count = [&](const auto& breaks) { return std::ranges::count_if(values, breaks); };
    CHECK(both.low.row == std::ranges::min_element(values) - values.begin());
    CHECK(both.high.row == std::ranges::max_element(values) - values.begin());
    CHECK(both.low.past_limit == count([&](double value) { return value < limits.after_outage.low; }));
    CHECK(both.high.past_limit == count([&](double value) { return value > limits.after_outage.high; }));
    CHECK(both.low.past_change == count([&](double value) { return value - 1 < limits.change.low; }));
    CHECK(both.high.past_change == count([&](double value) { return value - 1 > limits.change.high; }));
    CHECK(std::ssize(violations) ==
          both.low.past_limit + both.high.past_limit + both.low.past_change + both.high.past_change);
  }
}

}  // namespace gridlane::tests
