#include "gridlane/parallel/threads.hpp"

#include <algorithm>
#include <atomic>
#include <chrono>
#include <exception>
#include <mutex>
#include <system_error>
#include <thread>
#include <vector>

namespace gridlane {

void parallel_for(std::size_t count, std::size_t grain, const Execution& execution, const Task& task) {
  using Clock = std::chrono::steady_clock;
  constexpr auto kReportInterval = std::chrono::milliseconds(100);

  std::atomic<std::size_t> next = 0;
  std::atomic<std::size_t> done = 0;
  std::exception_ptr failure;
  std::mutex failure_lock;

  const auto work = [&](int worker) {
    auto reported = Clock::now();
    try {
      for (std::size_t begin = next.fetch_add(grain); begin < count; begin = next.fetch_add(grain)) {
        const std::size_t end = std::min(count, begin + grain);
        task(begin, end, worker);
        done += end - begin;
        if (worker == 0 && execution.progress && Clock::now() - reported > kReportInterval) {
          execution.progress(done);
          reported = Clock::now();
        }
      }
    } catch (...) {
      next = count;
      const std::scoped_lock guard(failure_lock);
      if (!failure) failure = std::current_exception();
    }
  };

  const auto workers =
      static_cast<int>(std::min<std::size_t>(execution.threads, (count + grain - 1) / grain));
  std::vector<std::thread> others;
  others.reserve(std::max(workers, 1));
  for (int worker = 1; worker < workers; ++worker) {
    try {
      others.emplace_back(work, worker);
    } catch (const std::system_error&) {
      break;  // the system has no more threads to give; those running finish the work
    }
  }
  work(0);
  for (std::thread& other : others) other.join();
  if (failure) std::rethrow_exception(failure);
  if (execution.progress) execution.progress(count);
}

}  // namespace gridlane
