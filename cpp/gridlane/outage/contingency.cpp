#include "gridlane/outage/contingency.hpp"

namespace gridlane {

void Contingencies::copy_row(std::size_t row, const Contingencies& other, std::size_t other_row) {
  outcomes[row] = other.outcomes[other_row];
  summaries[row] = other.summaries[other_row];
  split[row] = other.split[other_row];
  lost[row] = other.lost[other_row];
  counts[row] = other.counts[other_row];
}

OutageBook::OutageBook(const Cuts& cuts, const OutageList& outages, const Outcome& base,
                       std::span<const Complex> load, std::vector<double> outputs, ViolationRules given)
    : rules(std::move(given)),
      result(outages.size()),
      model_(cuts.model()),
      cuts_(cuts),
      outages_(outages),
      load_(load),
      outputs_(std::move(outputs)),
      generation_(model_.size(), 0),
      by_group_(outages.size() / (lane_count() / 2) + 1) {
  result.base = base;
  for (std::size_t g = 0; g < outputs_.size(); ++g)
    generation_[model_.grid->generators[g].bus] += outputs_[g];
}

void OutageBook::open(std::size_t row, Outage& outage, Separation& separation) {
  outages_.read(row, model_, outage);
  separation.find(model_, cuts_, outage);
  result.split[row] = separation.split;
  result.lost[row] = lost_power(model_, outage, separation, load_, outputs_, generation_);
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
