#include <cmath>
#include <memory>

#include "bindings/detection.hpp"
#include "gridlane/detection/monitor.hpp"
#include "gridlane/detection/placement.hpp"
#include "gridlane/detection/suspects.hpp"

namespace gridlane::bindings {
namespace {

using detection::Estimator;
using detection::LinearGrid;
using detection::Monitor;
using detection::PlacementScore;

template <class T>
std::vector<T> copied(const Array<T>& array, const char* name, py::ssize_t length = kAnyLength) {
  const auto items = checked(array, name, {length});
  return {items.begin(), items.end()};
}

template <class Counted>
py::ssize_t width(const Counted& counted) {
  return static_cast<py::ssize_t>(counted.channel_count());
}

std::shared_ptr<LinearGrid> make_grid(const Array<int>& ends, const Array<double>& branch_jacobian,
                                      const Array<double>& branch_power, const Array<double>& bus_jacobian,
                                      const Array<double>& variance, const Array<int>& reference,
                                      const Array<bool>& holds_voltage) {
  const py::ssize_t branches = ends.size() / 2;
  const py::ssize_t buses = reference.size();
  return std::make_shared<LinearGrid>(detection::GridData{
      checked(ends, "ends", {branches, 2}), checked(branch_jacobian, "branch_jacobian", {branches, 4, 4}),
      checked(branch_power, "branch_power", {branches, 4}), checked(bus_jacobian, "bus_jacobian", {buses, 2}),
      checked(variance, "variance", {buses, 2}), checked(reference, "reference", {buses}),
      checked(holds_voltage, "holds_voltage", {buses})});
}

Array<bool> bridges(const LinearGrid& grid) {
  Array<bool> out(std::ssize(grid.lines));
  std::ranges::transform(grid.lines, out.mutable_data(), &detection::Line::bridge);
  return out;
}

// Calls `visit(row, misfit)` after the estimator has observed each row.
template <class Visit>
void observe_rows(Estimator& estimator, const Array<double>& residuals, Visit visit) {
  const auto all = checked(residuals, "residuals", {kAnyLength, width(estimator)});
  const std::size_t size = estimator.channel_count();
  for (py::ssize_t row = 0; row < residuals.shape(0); ++row) {
    visit(row, estimator.observe(all.subspan(row * size, size)));
  }
}

py::object whiten(Estimator& estimator, const Array<double>& residuals) {
  std::vector<double> completed;
  std::vector<double> whitened;
  std::vector<double> log_normalizers;
  std::vector<double> freedom;
  observe_rows(estimator, residuals, [&](py::ssize_t /*row*/, double /*misfit*/) {
    for (std::size_t c = 0; c < estimator.channel_count(); ++c) {
      completed.push_back(estimator.live(c) ? estimator.aligned(c) : estimator.fitted(c));
      whitened.push_back(estimator.whitened(c));
    }
    log_normalizers.push_back(estimator.log_normalizer());
    freedom.push_back(estimator.freedom());
  });
  const std::vector shape{residuals.shape(0), width(estimator)};
  return fields("residuals"_a = Array<double>(shape, completed.data()),
                "whitened"_a = Array<double>(shape, whitened.data()),
                "log_normalizers"_a = to_array(log_normalizers), "freedom"_a = to_array(freedom));
}

Array<bool> visible_lines(Estimator& estimator) {
  estimator.observe(std::vector(estimator.channel_count(), 0.0));
  Array<bool> out(std::ssize(estimator.grid().lines));
  std::ranges::transform(estimator.tests(), out.mutable_data(),
                         [](const detection::LineTest& test) { return test.inverse_deviation > 0; });
  return out;
}

py::object line_evidence(Estimator& estimator, const Array<double>& residuals) {
  const auto& lines = estimator.grid().lines;
  std::vector<double> covariance;
  std::vector<double> jump;
  std::vector<double> energy;
  std::vector<double> transfer;
  observe_rows(estimator, residuals, [&](py::ssize_t /*row*/, double /*misfit*/) {
    const auto& tests = estimator.tests();
    for (std::size_t l = 0; l < lines.size(); ++l) {
      const auto evidence = estimator.evidence(lines[l], tests[l]);
      covariance.push_back(evidence.covariance);
      jump.push_back(evidence.jump);
      energy.push_back(tests[l].energy);
      transfer.push_back(evidence.transfer);
    }
  });
  const auto table = [&](const std::vector<double>& items) {
    return Array<double>({residuals.shape(0), std::ssize(lines)}, items.data());
  };
  return fields("covariance"_a = table(covariance), "jump"_a = table(jump), "energy"_a = table(energy),
                "transfer"_a = table(transfer));
}

// Sums over the rows, for each bus, of its multiplier's square and of that square's expected value.
py::object injection_evidence(Estimator& estimator, const Array<double>& residuals) {
  const std::vector<int>& place = estimator.grid().pattern.position;
  std::vector<double> squares(place.size());
  std::vector<double> expected(place.size());
  observe_rows(estimator, residuals, [&](py::ssize_t /*row*/, double /*misfit*/) {
    for (std::size_t bus = 0; bus < place.size(); ++bus) {
      squares[bus] += std::pow(estimator.state(place[bus])[2], 2);
      expected[bus] += estimator.injection_information(place[bus]);
    }
  });
  return fields("squares"_a = to_array(squares), "expected"_a = to_array(expected));
}

// The same for each channel's whitened residual.
py::object channel_evidence(Estimator& estimator, const Array<double>& residuals) {
  std::vector<double> squares(estimator.channel_count());
  std::vector<double> expected(squares.size());
  observe_rows(estimator, residuals, [&](py::ssize_t /*row*/, double /*misfit*/) {
    for (std::size_t c = 0; c < squares.size(); ++c) {
      squares[c] += std::pow(estimator.whitened(c), 2);
      expected[c] += estimator.channel_information(c);
    }
  });
  return fields("squares"_a = to_array(squares), "expected"_a = to_array(expected));
}

Array<double> likeliest_injections(Estimator& estimator, const Array<double>& residual) {
  estimator.observe(checked(residual, "residual", {width(estimator)}));
  std::vector<double> out;
  for (const int place : estimator.grid().pattern.position) {
    const auto& diagonal = estimator.grid().matrix.diagonal[place];
    out.insert(out.end(),
               {-diagonal(2, 2) * estimator.state(place)[2], -diagonal(3, 3) * estimator.state(place)[3]});
  }
  return Array<double>({std::ssize(out) / 2, py::ssize_t{2}}, out.data());
}

Array<double> response(const LinearGrid& grid, const Array<double>& injections) {
  return to_array(grid.angle_response(checked(injections, "injections", {grid.pattern.size, 2})));
}

detection::SuspectSearch suspect_search(const std::string& method, std::size_t keep, std::uint64_t seed) {
  using detection::Method;
  if (method == "random") return {Method::kRandom, keep, seed};
  return {method == "spider" ? Method::kSpider : Method::kScan, keep, seed};
}

py::object listed(const detection::Suspects& suspects) {
  py::list best;
  for (const auto& suspect : suspects.best) {
    best.append(fields("first"_a = suspect.first, "second"_a = suspect.second, "score"_a = suspect.score));
  }
  return fields("best"_a = best, "evaluations"_a = suspects.evaluations);
}

py::object find_lines(const LinearGrid& grid, const Array<double>& scores, const std::string& method,
                      std::size_t keep, std::uint64_t seed) {
  return listed(detection::find_lines(grid, checked(scores, "scores", {std::ssize(grid.lines)}),
                                      suspect_search(method, keep, seed)));
}

py::object find_pairs(Estimator& estimator, const Array<double>& residual, const std::string& method,
                      std::size_t keep, std::uint64_t seed) {
  estimator.observe(checked(residual, "residual", {width(estimator)}));
  detection::Suspects suspects;
  {
    const WithoutGil released;
    suspects = detection::find_pairs(estimator, suspect_search(method, keep, seed), execution(1));
  }
  return listed(suspects);
}

// The scores of the frames up to and including the first alarm.
Array<double> scan(Monitor& monitor, const Array<double>& angles, const Array<std::int64_t>& frames) {
  const auto numbers = checked(frames, "frames", {kAnyLength});
  const auto all = checked(angles, "angles", {std::ssize(numbers), width(monitor)});
  const std::size_t size = monitor.channel_count();
  std::vector<double> scores;
  {
    const WithoutGil released;
    for (std::size_t row = 0; row < numbers.size(); ++row) {
      scores.push_back(monitor.step(all.subspan(row * size, size), numbers[row]));
      if (monitor.alarm().raised) break;
    }
  }
  return to_array(scores);
}

py::object alarm(const Monitor& monitor) {
  if (!monitor.alarm().raised) return py::none();
  const auto snapshots = monitor.since(monitor.alarm().onset);
  if (snapshots.empty()) return py::none();
  std::vector<std::int64_t> frames;
  std::vector<double> angles;
  for (const auto* snapshot : snapshots) {
    frames.push_back(snapshot->frame);
    angles.insert(angles.end(), snapshot->angles.begin(), snapshot->angles.end());
  }
  const detection::Snapshot& first = *snapshots.front();
  return fields("frames"_a = to_array(frames),
                "angles"_a = Array<double>({std::ssize(frames), width(monitor)}, angles.data()),
                "baseline"_a = to_array(first.baseline), "baseline_variance"_a = first.baseline_variance,
                "variance"_a = first.variance, "threshold_factor"_a = monitor.alarm().threshold_factor,
                "tuning"_a = detection::Tuning(first.tuning));
}

Array<int> place(const PlacementScore& score, const Array<int>& existing, const Array<int>& candidates,
                 std::size_t count, std::size_t max_evaluations, std::uint64_t seed, int threads,
                 const py::object& progress) {
  const detection::PlacementSearch search{copied(existing, "existing"), copied(candidates, "candidates"),
                                          count, max_evaluations, seed};
  std::vector<int> buses;
  {
    const WithoutGil released;
    buses = detection::place_pmus(score, search, execution(threads, progress));
  }
  return to_array(buses);
}

}  // namespace

void bind_detection(py::module_ module) {  // NOLINT(performance-unnecessary-value-param): a handle
  using py::arg;
  bind_swings(module);
  py::class_<LinearGrid, std::shared_ptr<LinearGrid>>(module, "LinearGrid")
      .def(py::init(&make_grid), arg("ends"), arg("branch_jacobian"), arg("branch_power"),
           arg("bus_jacobian"), arg("variance"), arg("reference"), arg("holds_voltage"))
      .def_readonly("log_jacobian", &LinearGrid::log_jacobian)
      .def("bridges", &bridges)
      .def("response", &response, arg("injections"))
      .def("find_lines", &find_lines, arg("scores"), arg("method"), arg("keep"), arg("seed"));

  py::class_<Estimator>(module, "Estimator")
      .def(py::init(
               [](std::shared_ptr<LinearGrid> grid, const Array<int>& buses, const Array<double>& weights) {
                 return Estimator(std::move(grid),
                                  {copied(buses, "buses"), copied(weights, "weights", buses.size())});
               }),
           arg("grid").none(false), arg("buses"), arg("weights"))
      .def("whiten", &whiten, arg("residuals"))
      .def("visible_lines", &visible_lines)
      .def("line_evidence", &line_evidence, arg("residuals"))
      .def("injection_evidence", &injection_evidence, arg("residuals"))
      .def("channel_evidence", &channel_evidence, arg("residuals"))
      .def("likeliest_injections", &likeliest_injections, arg("residual"))
      .def("find_pairs", &find_pairs, arg("residual"), arg("method"), arg("keep"), arg("seed"));

  py::class_<detection::Tuning>(module, "Tuning").def(py::init());

  py::class_<Monitor>(module, "Monitor")
      .def(py::init([](const Estimator& estimator, const Array<double>& expected, double threshold,
                       double memory, const detection::Tuning& tuning) {
             return Monitor(estimator, checked(expected, "expected", {width(estimator)}), {threshold, memory},
                            tuning);
           }),
           arg("estimator"), arg("expected"), arg("threshold"), arg("memory"), arg("tuning"))
      .def("scan", &scan, arg("angles"), arg("frames"))
      .def("alarm", &alarm)
      .def(
          "rebase",
          [](Monitor& monitor, const Array<double>& baseline, double variance) {
            monitor.rebase(checked(baseline, "baseline", {width(monitor)}), variance);
          },
          arg("baseline"), arg("variance"));

  py::class_<PlacementScore>(module, "PlacementScore")
      .def(py::init<std::shared_ptr<LinearGrid>, double, double>(), arg("grid").none(false), arg("weight"),
           arg("threshold"))
      .def(
          "chances",
          [](const PlacementScore& score, const Array<int>& buses) {
            return to_array(score.chances(copied(buses, "buses")));
          },
          arg("buses"))
      .def("place", &place, arg("existing"), arg("candidates"), arg("count"), arg("max_evaluations"),
           arg("seed"), arg("threads"), arg("progress"));
}

}  // namespace gridlane::bindings
