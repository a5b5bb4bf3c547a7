#include "gridlane/powerflow/flips.hpp"

#include <Eigen/LU>
#include <algorithm>
#include <cmath>
#include <numeric>

namespace gridlane {
namespace {

constexpr int kMostInOneCluster = 48;
constexpr float kLeastCoupling = 0.02F;  // against the geometric mean of the two sources' own responses

}  // namespace

void FlipSystem::find_clusters(const Anchor& anchor) {
  const int count = static_cast<int>(sources.size());
  bounds_ = {0, count};
  if (count <= kMostInOneCluster) return;

  std::vector<float> own(count);
  for (int i = 0; i < count; ++i)
    own[i] = std::sqrt(kLeastCoupling * std::abs(anchor.response_to(sources[i])[sources[i]]));
  std::vector<int> leader(count);
  std::iota(leader.begin(), leader.end(), 0);
  const auto find = [&](int i) {
    while (leader[i] != i) i = leader[i] = leader[leader[i]];
    return i;
  };
  for (int i = 0; i < count; ++i) {
    const float* response = anchor.response_to(sources[i]).data();
    for (int j = 0; j < i; ++j) {
      if (std::abs(response[sources[j]]) > own[i] * own[j]) leader[find(j)] = find(i);
    }
  }
  std::vector<std::pair<int, int>> clustered(count);
  for (int i = 0; i < count; ++i) clustered[i] = {find(i), sources[i]};
  std::ranges::sort(clustered);
  bounds_.clear();
  for (int i = 0; i < count; ++i) {
    if (i == 0 || clustered[i].first != clustered[i - 1].first) bounds_.push_back(i);
    sources[i] = clustered[i].second;
  }
  bounds_.push_back(count);
}

void FlipSystem::factorize(const Anchor& anchor) {
  find_clusters(anchor);
  factors_.clear();
  pivots_.clear();
  permuted_.resize(sources.size());
  for (std::size_t c = 0; c + 1 < bounds_.size(); ++c) {
    const auto cluster = std::span(sources).subspan(bounds_[c], bounds_[c + 1] - bounds_[c]);
    const std::size_t first = factors_.size();
    for (const int cause : cluster) {
      const std::vector<float>& response = anchor.response_to(cause);
      for (const int effect : cluster) factors_.push_back(response[effect]);
    }
    if (cluster.size() == 1) pivots_.push_back(0);
    if (cluster.size() <= 1) continue;
    Eigen::Map<Eigen::MatrixXd> matrix(&factors_[first], std::ssize(cluster), std::ssize(cluster));
    const Eigen::PartialPivLU<Eigen::Ref<Eigen::MatrixXd>> in_place(matrix);
    for (const int pivot : in_place.permutationP().indices()) pivots_.push_back(pivot);
  }
}

void FlipSystem::solve(std::span<double> x) {
  const double* lu = factors_.data();
  double* const y = permuted_.data();
  for (std::size_t c = 0; c + 1 < bounds_.size(); ++c) {
    const int first = bounds_[c];
    const std::ptrdiff_t size = bounds_[c + 1] - first;
    for (int i = 0; i < size; ++i) y[pivots_[first + i]] = x[first + i];
    for (std::ptrdiff_t j = 0; j < size; ++j) {
      for (std::ptrdiff_t i = j + 1; i < size; ++i) y[i] -= y[j] * lu[j * size + i];
    }
    for (std::ptrdiff_t j = size - 1; j >= 0; --j) {
      const double value = x[first + j] = y[j] / lu[j * size + j];
      for (std::ptrdiff_t i = 0; i < j; ++i) y[i] -= value * lu[j * size + i];
    }
    lu += size * size;
  }
}

}  // namespace gridlane
