// What the processor and the operating system can run.
#pragma once

namespace gridlane {

// 128, 256 with AVX2 and FMA, or 512 with AVX-512 F, DQ and VL; of those that this build has kernels for.
int widest_vector_bits();

}  // namespace gridlane
