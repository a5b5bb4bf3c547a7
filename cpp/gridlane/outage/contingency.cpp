#include "gridlane/outage/contingency.hpp"

namespace gridlane {

OutageBook::OutageBook(const Model& model, const OutageList& outages, std::vector<double> outputs,
                       ViolationRules given)
    : rules(std::move(given)),
      cuts(model),
      result(outages.size()),
      model_(model),
      outages_(outages),

      outputs_(std::move(outputs)),
      generation_(model.size(), 0),
      by_group_(outages.size() / (lane_count() / 2) + 1) {
  for (std::size_t g = 0; g < outputs_.size(); ++g) generation_[model.grid->generators[g].bus] += outputs_[g];
}

void OutageBook::open(std::size_t row, Outage& outage, Separation& separation) {
  outages_.read(row, model_, outage);
  separation.find(model_, cuts, outage);
  result.split[row] = separation.split;
  result.lost[row] = lost_power(model_, outage, separation, outputs_, generation_);
}

void OutageBook::note_violations(std::size_t group, std::span<const Violation> found,
                                 std::span<const std::size_t> rows) {
  by_group_[group] = rules.rank(found, rows, result.counts);
}

Contingencies OutageBook::close() {
  result.violations = rules.of_base_case();
  for (const auto& group : by_group_)
    result.violations.insert(result.violations.end(), group.begin(), group.end());
  return std::move(result);
}

}  // namespace gridlane
