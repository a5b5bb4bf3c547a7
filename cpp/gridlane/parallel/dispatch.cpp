#include "gridlane/parallel/dispatch.hpp"

#include <algorithm>
#include <cstdlib>
#include <stdexcept>
#include <string>

#include "gridlane/parallel/processor.hpp"

namespace gridlane {
namespace {

int widest_allowed() {
  const char* setting = std::getenv("GRIDLANE_INSTRUCTION_SET");
  const std::string name = setting == nullptr ? "" : setting;
  if (name.empty() || name == "avx512") return 512;
  if (name == "avx2") return 256;
  if (name == "baseline" || name == "neon") return 128;
  throw std::invalid_argument("GRIDLANE_INSTRUCTION_SET must be avx512, avx2, neon or baseline, not " + name);
}

}  // namespace

int vector_bits() {
  static const int bits = std::min(widest_vector_bits(), widest_allowed());
  return bits;
}

std::string_view instruction_set() {
#ifdef __aarch64__
  return "neon";
#else
  if (vector_bits() == 512) return "avx512";
  return vector_bits() == 256 ? "avx2" : "baseline";
#endif
}

}  // namespace gridlane
