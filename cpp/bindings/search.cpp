#include "bindings/bindings.hpp"
#include "gridlane/search/spider.hpp"

namespace gridlane::bindings {
namespace {

// `evaluate` takes all the spiders' positions, one row each, and returns their values.
py::tuple spider_search(const py::function& evaluate, const Array<double>& lower, const Array<double>& upper,
                        const Array<double>& start, std::size_t spiders, std::size_t max_evaluations,
                        double attenuation, double mask_keep, double mask_density, double tolerance,
                        std::uint64_t seed, int threads, const py::object& progress) {
  const auto low = checked(lower, "lower", {kAnyLength});
  const py::ssize_t size = std::ssize(low);
  const auto high = checked(upper, "upper", {size});
  const auto first = checked(start, "start", {kAnyLength, size});
  const search::Box box{{low.begin(), low.end()}, {high.begin(), high.end()}};
  const search::SpiderOptions options{
      spiders,      max_evaluations, attenuation, mask_keep,
      mask_density, tolerance,       seed,        {first.begin(), first.end()}};
  const auto objective = [&](std::span<const double> positions, std::span<double> out) {
    const WithGil gil;
    const Array<double> returned(evaluate(Array<double>({std::ssize(out), size}, positions.data())));
    std::ranges::copy(checked(returned, "the function's result", {std::ssize(out)}), out.begin());
  };
  search::SpiderResult result;
  {
    const WithoutGil released;
    result = search::spider_search(objective, box, options, execution(threads, progress));
  }
  return py::make_tuple(to_array(result.position), to_array(result.history), result.gathered);
}

}  // namespace

void bind_search(py::module_ module) {
  using py::arg;
  module.def("spider_search", &spider_search, arg("evaluate"), arg("lower"), arg("upper"), arg("start"),
             arg("spiders"), arg("max_evaluations"), arg("attenuation"), arg("mask_keep"),
             arg("mask_density"), arg("tolerance"), arg("seed"), arg("threads"), arg("progress"));
}

}  // namespace gridlane::bindings
