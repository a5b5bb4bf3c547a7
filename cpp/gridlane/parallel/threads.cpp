#include "gridlane/parallel/threads.hpp"

#include <algorithm>
#include <atomic>
#include <chrono>
#include <condition_variable>
#include <exception>
#include <mutex>
#include <system_error>
#include <thread>
#include <utility>
#include <vector>

namespace gridlane {
namespace {

using Clock = std::chrono::steady_clock;
constexpr auto kReportInterval = std::chrono::milliseconds(100);

struct Cancelled : std::exception {};

class Job {
 public:
  Job(std::size_t count, std::size_t grain, const Execution& execution, const Task& task)
      : count_(count), grain_(grain), execution_(execution), task_(task) {}

  void run();

  void check() {
    if (failed_) throw Cancelled();
    if (std::this_thread::get_id() != caller_ || !execution_.progress ||
        Clock::now() - reported_ < kReportInterval)
      return;
    execution_.progress(done_);
    reported_ = Clock::now();
  }

 private:
  void work(int worker);

  template <class Action>
  void guarded(const Action& action) {
    try {
      action();
    } catch (...) {
      if (!failed_.exchange(true)) failure_ = std::current_exception();
    }
  }

  const std::size_t count_, grain_;
  const Execution& execution_;
  const Task& task_;
  const std::thread::id caller_ = std::this_thread::get_id();
  Clock::time_point reported_ = Clock::now();
  std::atomic<std::size_t> next_ = 0, done_ = 0;
  std::atomic<bool> failed_ = false;
  std::exception_ptr failure_;
};

thread_local Job* current_job = nullptr;

void Job::work(int worker) {
  Job* const outer = std::exchange(current_job, this);
  guarded([&] {
    for (std::size_t begin = next_.fetch_add(grain_); begin < count_; begin = next_.fetch_add(grain_)) {
      const std::size_t end = std::min(count_, begin + grain_);
      task_(begin, end, worker);
      done_ += end - begin;
      check();
    }
  });
  current_job = outer;
}

void Job::run() {
  const auto workers =
      static_cast<int>(std::min<std::size_t>(execution_.threads, (count_ + grain_ - 1) / grain_));
  std::mutex lock;
  std::condition_variable ended;
  std::size_t finished = 0;
  std::vector<std::thread> others;
  others.reserve(std::max(workers, 1) - 1);
  for (int worker = 1; worker < workers; ++worker) {
    try {
      others.emplace_back([&, worker] {
        work(worker);
        const std::scoped_lock guard(lock);
        ++finished;
        ended.notify_one();
      });
    } catch (const std::system_error&) {
      break;  // the system has no more threads to give; those running finish the work
    }
  }
  work(0);
  // The others' last tasks may be long, and must still be open to cancellation.
  for (std::unique_lock guard(lock);
       !ended.wait_for(guard, kReportInterval, [&] { return finished == others.size(); });) {
    guarded([&] { check(); });
  }
  for (std::thread& other : others) other.join();
  if (failure_) std::rethrow_exception(failure_);
  if (execution_.progress) execution_.progress(count_);
}

}  // namespace

void parallel_for(std::size_t count, std::size_t grain, const Execution& execution, const Task& task) {
  Job(count, grain, execution, task).run();
}

void prepare(std::size_t count, const Execution& execution, const std::function<void(std::size_t)>& task) {
  const auto began = Clock::now();
  const Progress none_done = [&](std::size_t /*done*/) {
    if (execution.progress && Clock::now() - began >= kReportInterval) execution.progress(0);
  };
  parallel_for(count, 1, {execution.threads, none_done},
               [&](std::size_t item, std::size_t, int) { task(item); });
}

void checkpoint() {
  if (current_job) current_job->check();
}

Progress relay_checkpoints() {
  return [outer = current_job](std::size_t /*done*/) {
    if (outer) outer->check();
  };
}

}  // namespace gridlane
