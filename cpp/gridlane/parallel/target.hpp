// For *_kernels.cpp files, which are compiled once per vector width.
//
// No file is built with -mavx: the linker could then pick an AVX copy of some shared inline function, and
// the baseline path would crash on an old processor. Only what stands between GRIDLANE_BEGIN_TARGET and
// GRIDLANE_END_TARGET gets the wider instructions, and that lies in a namespace of its own.
#pragma once

#ifdef GRIDLANE_X86
#include <immintrin.h>
#endif

#define GRIDLANE_PRAGMA(...) _Pragma(#__VA_ARGS__)

#ifdef __clang__
#define GRIDLANE_PUSH(features) \
  GRIDLANE_PRAGMA(clang attribute push(__attribute__((target(features))), apply_to = function))
#define GRIDLANE_POP GRIDLANE_PRAGMA(clang attribute pop)
#else
#define GRIDLANE_PUSH(features) GRIDLANE_PRAGMA(GCC push_options) GRIDLANE_PRAGMA(GCC target(features))
#define GRIDLANE_POP GRIDLANE_PRAGMA(GCC pop_options)
#endif

#if GRIDLANE_VECTOR_BITS == 512
#define GRIDLANE_TARGET v512
#define GRIDLANE_ENABLE GRIDLANE_PUSH("avx2,fma,avx512f,avx512dq,avx512vl")
#define GRIDLANE_DISABLE GRIDLANE_POP
#elif GRIDLANE_VECTOR_BITS == 256
#define GRIDLANE_TARGET v256
#define GRIDLANE_ENABLE GRIDLANE_PUSH("avx2,fma")
#define GRIDLANE_DISABLE GRIDLANE_POP
#else
#define GRIDLANE_TARGET v128
#define GRIDLANE_ENABLE
#define GRIDLANE_DISABLE
#endif

#define GRIDLANE_BEGIN_TARGET GRIDLANE_ENABLE namespace gridlane::GRIDLANE_TARGET {
#define GRIDLANE_END_TARGET \
  }                         \
  GRIDLANE_DISABLE

#define GRIDLANE_INLINE [[gnu::always_inline]] inline
