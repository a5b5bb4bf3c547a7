#include "gridlane/parallel/memory.hpp"

#ifdef __linux__
#include <sys/mman.h>
#endif

namespace gridlane {
namespace {

constexpr std::size_t kHugePage = std::size_t{1} << 21;

std::size_t alignment(std::size_t bytes) { return bytes >= kHugePage / 2 ? kHugePage : 64; }

}  // namespace

void* allocate_lanes(std::size_t bytes) {
  const std::size_t unit = alignment(bytes);
#ifdef __SANITIZE_ADDRESS__
  const std::size_t rounded = bytes;  // padding would hide an overrun
#else
  const std::size_t rounded = (bytes + unit - 1) / unit * unit;
#endif
  void* memory = ::operator new(rounded, std::align_val_t{unit});
#ifdef __linux__
  if (unit == kHugePage) madvise(memory, rounded, MADV_HUGEPAGE);
#endif
  return memory;
}

void free_lanes(void* memory, std::size_t bytes) {
  ::operator delete(memory, std::align_val_t{alignment(bytes)});
}

}  // namespace gridlane
