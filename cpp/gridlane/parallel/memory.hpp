// Arrays for the lanes, which sweep through megabytes many times over.
#pragma once

#include <cstddef>
#include <new>
#include <vector>

namespace gridlane {

// Aligned for any vector. Large blocks ask for huge pages, which spare page faults and TLB misses.
void* allocate_lanes(std::size_t bytes);
void free_lanes(void* memory, std::size_t bytes);

// Leaves new elements as they are: the kernels write each one before they read it.
template <class T>
struct LaneAllocator {
  using value_type = T;

  LaneAllocator() = default;
  template <class Other>
  explicit LaneAllocator(const LaneAllocator<Other>& /*other*/) {}

  T* allocate(std::size_t count) { return static_cast<T*>(allocate_lanes(count * sizeof(T))); }
  void deallocate(T* memory, std::size_t count) { free_lanes(memory, count * sizeof(T)); }
  void construct(T* element) { new (element) T; }
  bool operator==(const LaneAllocator&) const = default;
};

template <class T>
using LaneArray = std::vector<T, LaneAllocator<T>>;

}  // namespace gridlane
