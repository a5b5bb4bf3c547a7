// Everything that a network keeps between solves. Safe to share between threads.
#pragma once

#include <atomic>
#include <memory>

#include "gridlane/controls/solver.hpp"

namespace gridlane {

class Engine {
 public:
  explicit Engine(const CaseTables& tables, const Engine* like = nullptr)
      : grid(tables, like ? &like->grid : nullptr), model(grid) {
    // In a series of edits, each network hands its workspace on to the next.
    if (like && &like->grid.pattern == &grid.pattern) spare_ = like->spare_.exchange(nullptr);
  }
  Engine(const Engine&) = delete;
  Engine& operator=(const Engine&) = delete;
  ~Engine() { delete spare_.load(); }

  struct GiveBack {
    const Engine* engine;
    void operator()(Solver* solver) const { delete engine->spare_.exchange(solver); }
  };
  using Lease = std::unique_ptr<Solver, GiveBack>;

  // A workspace, to be given its case anew. One is kept, since fresh memory can cost as much as a solve.
  [[nodiscard]] Lease solver() const {
    Solver* spare = spare_.exchange(nullptr);
    return {spare ? spare : new Solver(model), GiveBack{this}};
  }

  const Grid grid;
  const PreparedModel model;

 private:
  mutable std::atomic<Solver*> spare_ = nullptr;
};

}  // namespace gridlane
