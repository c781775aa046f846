// The AVX-512 BF16 kernels' source, with its two special instructions replaced. The compiler splits
// the wide vectors, so that their tiles, pairing and transposes are tested on any CPU.

#include "core/backend/cpu/kernel_table.h"

namespace cans::cpu {
namespace {

struct Emulated {
  static constexpr int kBytes = 64;
  static constexpr int kRegisterBytes = kBytes;
  static constexpr int kRows = 8;
  static constexpr bool kNativeBf16 = true;
  static constexpr bool kVnni = true;
  using Vector = float __attribute__((vector_size(kBytes)));
  using Words = uint32_t __attribute__((vector_size(kBytes)));

  __attribute__((noinline)) static Vector DotPairs(const Vector& sums, const Vector& a,
                                                   const Vector& b) {
    const auto x = reinterpret_cast<Words>(a);
    const auto y = reinterpret_cast<Words>(b);
    return sums +
           reinterpret_cast<Vector>(x & 0xffff0000U) * reinterpret_cast<Vector>(y & 0xffff0000U) +
           reinterpret_cast<Vector>(x << 16) * reinterpret_cast<Vector>(y << 16);
  }
};

constexpr IntegerKernels kEmulatedIntegers = MakeIntegerKernels<Emulated>(2);

}  // namespace

extern const KernelSet kEmulatedKernels;
constinit const KernelSet kEmulatedKernels =
    MakeKernelSet<Emulated>("emulated", &kEmulatedIntegers);

}  // namespace cans::cpu
