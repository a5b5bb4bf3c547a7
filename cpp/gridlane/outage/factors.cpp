#include "gridlane/outage/factors.hpp"

#include "gridlane/cases/cuts.hpp"
#include "gridlane/powerflow/dc.hpp"

namespace gridlane {
namespace {

constexpr std::size_t kSolvesPerTask = 8;

double flow(const Model& model, std::int64_t row, const std::vector<Pair>& angles) {
  const Branch& branch = model.grid->branches[row];
  return model.branch_on[row] ? dc_susceptance(branch) * (angles[branch.from][0] - angles[branch.to][0]) : 0;
}

template <class Solve>
void for_each(std::size_t count, const Execution& execution, const Solve& solve) {
  parallel_for(count, kSolvesPerTask, execution, [&](std::size_t begin, std::size_t end, int /*worker*/) {
    for (std::size_t k = begin; k < end; ++k) solve(k);
  });
}

}  // namespace

bool power_transfer_factors(const Model& model, FileRows branches, FileRows buses, const Execution& execution,
                            std::span<double> out) {
  const DcSystem system(model);
  if (!system.regular()) return false;
  const std::vector<int>& position = model.grid->pattern.position;
  if (branches.size() <= buses.size()) {
    for_each(branches.size(), execution, [&](std::size_t i) {
      const std::vector<double> factors = system.transfer_factors(static_cast<int>(branches[i]));
      for (std::size_t j = 0; j < buses.size(); ++j) out[i * buses.size() + j] = factors[position[buses[j]]];
    });
  } else {
    for_each(buses.size(), execution, [&](std::size_t j) {
      const std::vector<Pair> angles = system.transfer(position[buses[j]], -1);
      for (std::size_t i = 0; i < branches.size(); ++i)
        out[i * buses.size() + j] = flow(model, branches[i], angles);
    });
  }
  return true;
}

// Sherman and Morrison's formula: an outage acts as a transfer across the branch, of its flow over one less
// the share of a transfer that the branch itself takes.
bool line_outage_factors(const Model& model, FileRows branches, FileRows outages, const Execution& execution,
                         std::span<double> out) {
  const DcSystem system(model);
  if (!system.regular()) return false;
  const Cuts cuts(model);
  for_each(outages.size(), execution, [&](std::size_t j) {
    const auto lost = static_cast<int>(outages[j]);
    const Branch& branch = model.grid->branches[lost];
    const std::vector<Pair> angles =
        model.branch_on[lost] ? system.transfer(branch.from, branch.to) : std::vector<Pair>(model.size());
    const double scale = cuts.is_bridge(lost) ? kNaN : 1 / (1 - flow(model, lost, angles));
    for (std::size_t i = 0; i < branches.size(); ++i) {
      out[i * outages.size() + j] =
          branches[i] == lost && !cuts.is_bridge(lost) ? -1 : scale * flow(model, branches[i], angles);
    }
  });
  return true;
}

}  // namespace gridlane
