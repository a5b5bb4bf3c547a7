#include <memory>

#include "bindings/detection.hpp"
#include "gridlane/detection/block_system.hpp"
#include "gridlane/detection/gains.hpp"
#include "gridlane/detection/jumps.hpp"
#include "gridlane/detection/stuck.hpp"

namespace gridlane::bindings {
namespace {

using detection::BlockGraph;
using detection::BlockSystem;
using detection::JumpMeter;
using detection::Reading;
using detection::Square;
using detection::StuckWatch;

BlockSystem make_system(std::shared_ptr<BlockGraph> graph, const Array<double>& buses,
                        const Array<double>& branches) {
  const detection::GraphBlocks<const double> matrix{
      checked(buses, "buses", {graph->pattern.size, 4, 4}),
      checked(branches, "branches", {std::ssize(graph->edges), 4, 4})};
  const WithoutGil released;
  return {std::move(graph), matrix};
}

Array<double> solve_system(const BlockSystem& system, const Array<double>& vectors) {
  const py::ssize_t buses = system.graph().pattern.size;
  const auto given = checked(vectors, "vectors", {kAnyLength, buses, 4});
  Array<double> solutions({vectors.shape(0), buses, py::ssize_t{4}}, given.data());
  const auto all = values(solutions);
  {
    const WithoutGil released;
    for (std::size_t first = 0; first < all.size(); first += 4 * buses)
      system.solve(all.subspan(first, 4 * buses));
  }
  return solutions;
}

py::object invert_system(const BlockSystem& system) {
  constexpr py::ssize_t kSide = 4;
  Array<double> buses({py::ssize_t{system.graph().pattern.size}, kSide, kSide});
  Array<double> branches({std::ssize(system.graph().edges), kSide, kSide});
  const detection::GraphBlocks<double> inverse{values(buses), values(branches)};
  {
    const WithoutGil released;
    system.invert(inverse);
  }
  return fields("buses"_a = buses, "branches"_a = branches);
}

template <class Matrix>
Matrix item(std::span<const double> all, std::size_t index) {
  return Matrix::Map(&all[index * Matrix::SizeAtCompileTime]);
}

// Of shape (fits, places). All fits share the priors.
Array<double> step_gains(const Array<double>& gradient, const Array<double>& information,
                         const Array<double>& mean, const Array<double>& covariance) {
  const auto means = checked(mean, "mean", {kAnyLength, 2});
  const py::ssize_t places = mean.shape(0);
  const auto covariances = checked(covariance, "covariance", {places, 2, 2});
  const auto gradients = checked(gradient, "gradient", {kAnyLength, places, 2});
  const auto informations = checked(information, "information", {gradient.shape(0), places, 2, 2});
  Array<double> gains({gradient.shape(0), places});
  const auto out = values(gains);
  for (std::size_t k = 0; k < out.size(); ++k) {
    out[k] = detection::step_gain(item<Eigen::Vector2d>(gradients, k), item<Square<2>>(informations, k),
                                  item<Eigen::Vector2d>(means, k % places),
                                  item<Square<2>>(covariances, k % places));
  }
  return gains;
}

py::object switching_gains(const Array<double>& power, const Array<double>& jacobian,
                           const Array<double>& power_covariance, const Array<double>& solution,
                           const Array<double>& inverse) {
  const auto powers = checked(power, "power", {kAnyLength, 4});
  const py::ssize_t branches = power.shape(0);
  const auto jacobians = checked(jacobian, "jacobian", {branches, 4, 4});
  const auto covariances = checked(power_covariance, "power_covariance", {branches, 4, 4});
  const auto solutions = checked(solution, "solution", {branches, 8});
  const auto inverses = checked(inverse, "inverse", {branches, 8, 8});
  std::vector<double> falls;
  std::vector<double> volumes;
  for (py::ssize_t k = 0; k < branches; ++k) {
    const auto [fall, volume] = detection::switching_gain(
        {item<Eigen::Vector4d>(powers, k), item<Square<4>>(jacobians, k), item<Square<4>>(covariances, k)},
        item<Eigen::Matrix<double, 8, 1>>(solutions, k), item<Square<8>>(inverses, k));
    falls.push_back(fall);
    volumes.push_back(volume);
  }
  return fields("falls"_a = to_array(falls), "volumes"_a = to_array(volumes));
}

py::object scan_for_sticking(StuckWatch& watch, const Array<double>& readings) {
  const auto channels = static_cast<py::ssize_t>(watch.channel_count());
  const auto all = checked(readings, "readings", {kAnyLength, channels, 2});
  const std::vector shape{readings.shape(0), channels, py::ssize_t{2}};
  Array<bool> suspect(shape);
  Array<bool> stuck(shape);
  const auto suspects = values(suspect);
  const auto stucks = values(stuck);
  {
    const WithoutGil released;
    std::vector<Reading> verdicts(2 * channels);
    for (std::size_t first = 0; first < all.size(); first += verdicts.size()) {
      watch.step(all.subspan(first, verdicts.size()), verdicts);
      for (std::size_t k = 0; k < verdicts.size(); ++k) {
        suspects[first + k] = verdicts[k] != Reading::kGood;
        stucks[first + k] = verdicts[k] == Reading::kStuck;
      }
    }
  }
  return fields("suspect"_a = suspect, "stuck"_a = stuck);
}

py::object scan_for_jumps(JumpMeter& meter, const Array<double>& readings,
                          const Array<std::int64_t>& frames) {
  const auto numbers = checked(frames, "frames", {kAnyLength});
  const auto channels = static_cast<py::ssize_t>(meter.channel_count());
  const auto all = checked(readings, "readings", {std::ssize(numbers), channels, 2});
  std::vector<double> sizes;
  std::vector<double> scores;
  std::vector<double> step_scores;
  {
    const WithoutGil released;
    for (std::size_t row = 0; row < numbers.size(); ++row) {
      const detection::Jump jump = meter.step(all.subspan(2 * channels * row, 2 * channels), numbers[row]);
      sizes.push_back(jump.size);
      scores.push_back(jump.score);
      step_scores.push_back(jump.step_score);
    }
  }
  return fields("sizes"_a = to_array(sizes), "scores"_a = to_array(scores),
                "step_scores"_a = to_array(step_scores));
}

}  // namespace

void bind_swings(py::module_& module) {
  using py::arg;
  py::class_<BlockGraph, std::shared_ptr<BlockGraph>>(module, "BlockGraph")
      .def(py::init([](int buses, const Array<int>& ends) {
             return std::make_shared<BlockGraph>(buses, checked(ends, "ends", {kAnyLength, 2}));
           }),
           arg("buses"), arg("ends"));

  py::class_<BlockSystem>(module, "BlockSystem")
      .def(py::init(&make_system), arg("graph").none(false), arg("buses"), arg("branches"))
      .def_property_readonly("log_determinant", &BlockSystem::log_determinant)
      .def("solve", &solve_system, arg("vectors"))
      .def("inverse", &invert_system);

  module.def("step_gains", &step_gains, arg("gradient"), arg("information"), arg("mean"), arg("covariance"));
  module.def("switching_gains", &switching_gains, arg("power"), arg("jacobian"), arg("power_covariance"),
             arg("solution"), arg("inverse"));

  py::class_<StuckWatch>(module, "StuckWatch")
      .def(py::init([](const Array<bool>& may_rest) {
             return StuckWatch(checked(may_rest, "may_rest", {kAnyLength}));
           }),
           arg("may_rest"))
      .def("scan", &scan_for_sticking, arg("readings"));

  py::class_<JumpMeter>(module, "JumpMeter")
      .def(py::init([](const Array<double>& least_noise, const Array<int>& neighbours) {
             return JumpMeter(checked(least_noise, "least_noise", {kAnyLength, 2}),
                              checked(neighbours, "neighbours", {kAnyLength, 2}));
           }),
           arg("least_noise"), arg("neighbours"))
      .def_readonly_static("lag", &JumpMeter::kLag)
      .def("scan", &scan_for_jumps, arg("readings"), arg("frames"));
}

}  // namespace gridlane::bindings
