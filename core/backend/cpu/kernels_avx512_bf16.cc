#include <immintrin.h>

#include "core/backend/cpu/kernel_table.h"

namespace cans::cpu {
namespace {

struct Avx512Bf16 {
  static constexpr int kBytes = 64;
  static constexpr int kRegisterBytes = kBytes;
  static constexpr int kRows = 8;
  static constexpr bool kNativeBf16 = true;

  static CANS_INLINE __m512 DotPairs(__m512 sums, __m512 a, __m512 b) {
    return _mm512_dpbf16_ps(sums, reinterpret_cast<__m512bh>(a), reinterpret_cast<__m512bh>(b));
  }
};

}  // namespace

constinit const KernelSet kAvx512Bf16Kernels =
    MakeKernelSet<Avx512Bf16>("avx512-bf16", &kAvx512VnniIntegers);

}  // namespace cans::cpu
