// AC outages: in the lanes on the base case's factors, and in the robust solver where those do not serve.
#pragma once

#include <array>
#include <memory>
#include <span>
#include <vector>

#include "gridlane/outage/contingency.hpp"

namespace gridlane {

OutageBook open_book(const Anchor& base, const Cuts& cuts, const ContingencyRequest& request);

// One thread's workspace.
class AcWorker {
 public:
  AcWorker(const Engine& engine, const SolveOptions& options);

  // `base` has been solved for `scenario`. All three must outlive the calls of `solve`.
  void use(const Anchor& base, const Scenario& scenario, OutageBook& book);

  // At most lane_count() rows of the book's list.
  void solve(std::size_t group, std::span<const std::size_t> rows, const SolutionRows& kept);

 private:
  Outcome solve_alone(const Outage& outage, int lane);

  const Engine& engine_;
  SolveOptions options_;
  const Anchor* base_ = nullptr;
  Scenario scenario_;
  OutageBook* book_ = nullptr;
  std::unique_ptr<LaneSolver> lanes_;
  Engine::Lease solver_;
  std::array<Outage, kMostLanes> outages_;
  std::array<NetworkChange, kMostLanes> changes_;
  Separation separation_;
  std::vector<Violation> violations_;
};

}  // namespace gridlane
