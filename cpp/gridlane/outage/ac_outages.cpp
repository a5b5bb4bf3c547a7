#include "gridlane/outage/ac_worker.hpp"
#include "gridlane/outage/order.hpp"

namespace gridlane {

Contingencies analyze_ac(const Engine& engine, const ContingencyRequest& request,
                         const Execution& execution) {
  Anchor base(engine.model, request.options);
  base.solve({});
  const Cuts cuts(engine.model);
  const std::vector<std::size_t> order = hardest_first(base, cuts, request.outages);
  OutageBook book = open_book(base, cuts, request);
  book.result.base_settings = base.equations().state.controls.settings;
  std::vector<std::unique_ptr<AcWorker>> workers(execution.threads);
  const std::size_t width = lane_count();
  parallel_for(order.size(), width, execution, [&](std::size_t begin, std::size_t end, int worker) {
    if (!workers[worker]) {
      workers[worker] = std::make_unique<AcWorker>(engine, request.options);
      workers[worker]->use(base, {}, book);
    }
    workers[worker]->solve(begin / width, std::span(order).subspan(begin, end - begin), request.kept);
  });
  return book.close();
}

}  // namespace gridlane
