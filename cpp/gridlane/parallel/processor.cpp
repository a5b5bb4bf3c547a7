// This asks the processor itself: __builtin_cpu_supports needs a runtime library that clang-cl does not link.
#include "gridlane/parallel/processor.hpp"

#ifdef GRIDLANE_X86
#include <cpuid.h>
#endif

namespace gridlane {

int widest_vector_bits() {
#ifdef GRIDLANE_X86
  const auto has = [](unsigned bits, unsigned wanted) { return (bits & wanted) == wanted; };
  unsigned a = 0;
  unsigned b = 0;
  unsigned c = 0;
  unsigned d = 0;
  if (!__get_cpuid(1, &a, &b, &c, &d) || !has(c, bit_OSXSAVE | bit_AVX | bit_FMA)) return 128;

  // The registers that the operating system saves when it switches threads.
  constexpr unsigned kAvxState = 0x06;
  constexpr unsigned kAvx512State = 0xE6;
  unsigned saved = 0;
  __asm__("xgetbv" : "=a"(saved), "=d"(d) : "c"(0));

  if (!has(saved, kAvxState) || !__get_cpuid_count(7, 0, &a, &b, &c, &d) || !has(b, bit_AVX2)) return 128;
  return has(saved, kAvx512State) && has(b, bit_AVX512F | bit_AVX512DQ | bit_AVX512VL) ? 512 : 256;
#else
  return 128;
#endif
}

}  // namespace gridlane
