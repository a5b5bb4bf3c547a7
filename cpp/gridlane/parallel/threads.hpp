// Work shared between threads, with progress and cancellation.
#pragma once

#include <cstddef>
#include <functional>

namespace gridlane {

// Called on the thread that started the work, some ten times a second and once at the end, with the
// number of items done. It cancels the work by throwing.
using Progress = std::function<void(std::size_t done)>;

struct Execution {
  int threads = 1;
  Progress progress;
};

// `worker` is below `threads`, and no two tasks run at once with the same one: it picks a workspace.
using Task = std::function<void(std::size_t begin, std::size_t end, int worker)>;

// Covers [0, count) in ranges of `grain` items. The ranges do not depend on the thread count, so neither
// does the answer. Threads live only for the call, which keeps fork() safe. Rethrows the first exception.
void parallel_for(std::size_t count, std::size_t grain, const Execution& execution, const Task& task);

// The same for work that comes before the items that progress counts: it reports none done.
void prepare(std::size_t count, const Execution& execution, const std::function<void(std::size_t)>& task);

// For long tasks to call now and then: reports progress, and throws if the work has been cancelled. Does
// nothing outside parallel_for.
void checkpoint();

// For a parallel_for of one thread within a task: progress that is that task's `checkpoint`.
Progress relay_checkpoints();

}  // namespace gridlane
