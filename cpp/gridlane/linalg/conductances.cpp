#include "gridlane/linalg/conductances.hpp"

#include <ranges>

namespace gridlane {

void Conductances::ground(int bus) {
  to_ground_[bus] = 1e30;
  grounded_[bus] = true;
}

void Conductances::factorize() {
  const SparseRows& upper = pattern_->upper;
  const int* listed = pattern_->meetings.data();
  std::vector<int> unlisted(pattern_->longest_row);
  double* const links = links_.data();
  for (int i = 0; i < pattern_->size; ++i) {
    const int end = upper.start[i + 1];
    const bool is_listed = upper.length(i) <= Pattern::kLongestListedRow;
    double pivot = to_ground_[i];
    for (int k = upper.start[i]; k < end; ++k) pivot += links[k];
    const double inverse = pivot > 0 ? 1 / pivot : 0;
    for (int k = upper.start[i]; k < end; ++k) {
      const double share = links[k] *= inverse;
      to_ground_[upper.column[k]] += share * to_ground_[i];
      if (!is_listed) upper.find_later(k, end, unlisted.data());
      const int* const meeting = is_listed ? listed : unlisted.data();
      for (int later = k + 1; later < end; ++later) links[meeting[later - k - 1]] += share * links[later];
      listed += is_listed ? end - k - 1 : 0;
    }
    to_ground_[i] = inverse;
  }
}

template <class Buses>
void Conductances::substitute(const Buses& buses, std::span<double> x) const {
  const SparseRows& upper = pattern_->upper;
  for (const int i : buses) {
    for (int k = upper.start[i]; k < upper.start[i + 1]; ++k) x[upper.column[k]] += links_[k] * x[i];
  }
  for (auto at = buses.end(); at != buses.begin();) {
    const int i = *--at;
    x[i] *= to_ground_[i];
    for (int k = upper.start[i]; k < upper.start[i + 1]; ++k) x[i] += links_[k] * x[upper.column[k]];
  }
}

void Conductances::solve(std::span<double> x) const { substitute(std::views::iota(0, pattern_->size), x); }

double Conductances::transfer(int in, int out, int high, int low) {
  work_.resize(pattern_->size);
  for (const int bus : paths_.buses()) work_[bus] = 0;
  paths_.clear();
  for (const int bus : {in, out, high, low}) paths_.add(*pattern_, bus);
  paths_.sort();
  work_[in] = 1;
  if (out >= 0) work_[out] -= 1;
  substitute(paths_.buses(), work_);
  return work_[high] - (low >= 0 ? work_[low] : 0);
}

}  // namespace gridlane
