// The choice of instruction set, made once at run time.
#pragma once

#include <string_view>

namespace gridlane {

// The widest vectors that the processor has, or those that GRIDLANE_INSTRUCTION_SET asks for.
int vector_bits();
std::string_view instruction_set();

}  // namespace gridlane

// Declares a function that a *_kernels.cpp file defines, once for each vector width.
#define GRIDLANE_KERNEL(...) \
  namespace v128 {           \
  __VA_ARGS__;               \
  }                          \
  namespace v256 {           \
  __VA_ARGS__;               \
  }                          \
  namespace v512 {           \
  __VA_ARGS__;               \
  }

// The version of that function for the instruction set in use.
#ifdef GRIDLANE_X86
#define GRIDLANE_DISPATCH(name) \
  (vector_bits() == 512 ? v512::name : vector_bits() == 256 ? v256::name : v128::name)
#else
#define GRIDLANE_DISPATCH(name) (v128::name)
#endif
