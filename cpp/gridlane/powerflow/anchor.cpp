#include "gridlane/powerflow/anchor.hpp"

#include <algorithm>

namespace gridlane {
namespace {

std::vector<BlockOf<float>> rounded(const std::vector<Block>& blocks) {
  std::vector<BlockOf<float>> result(blocks.size());
  std::ranges::transform(blocks, result.begin(), [](const Block& m) {
    return BlockOf<float>{static_cast<float>(m.a), static_cast<float>(m.c), static_cast<float>(m.b),
                          static_cast<float>(m.d)};
  });
  return result;
}

}  // namespace

Anchor::Anchor(const PreparedModel& model, const Scenario& scenario, const SolveOptions& options)
    : solver_(model), responses_(options.limits == ReactiveLimits::kIgnored ? 0 : model.sources.size()) {
  solver_.pose(model, scenario);
  verdict_ = solver_.solve(Start::kAuto, options);
  Equations& solved = solver_.equations;
  if (!verdict_.converged() || model.has_border() || !solved.factorize()) return;
  const Factors* exact = solved.lu.plain_factors();
  if (!exact) return;
  factors_ = {exact->pattern, rounded(exact->lower), rounded(exact->inverse_pivot), rounded(exact->upper)};
  for (std::size_t s = 0; s < responses_.size(); ++s) {
    const int bus = model.sources[s].bus;
    other_rows_.push_back(solved.held[bus] & kMagnitudeHeld ? solved.power_row(bus, 1)
                                                            : SparseVector{{bus, Pair{0, 1}}});
  }
}

const std::vector<float>& Anchor::response_to(int source) const {
  Response& response = responses_[source];
  std::call_once(response.made, [&] {
    const Model& model = *equations().model;
    std::vector<Pair> x(model.size());
    x[model.sources[source].bus][1] = 1;
    equations().lu.solve(x);
    response.values.reserve(other_rows_.size());
    for (const SparseVector& row : other_rows_)
      response.values.push_back(static_cast<float>(dot(row, x.data())));
  });
  return response.values;
}

}  // namespace gridlane
