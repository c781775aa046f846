#include "core/backend/cpu/kernel_table.h"

namespace cans::cpu {
namespace {

struct Avx512 {
  static constexpr int kBytes = 64;
  static constexpr int kRegisterBytes = kBytes;
  static constexpr int kRows = 8;
  static constexpr bool kNativeBf16 = false;
};

}  // namespace

constinit const KernelSet kAvx512Kernels = MakeKernelSet<Avx512>("avx512");

}  // namespace cans::cpu
