#include "core/backend/cpu/kernel_table.h"

namespace cans::cpu {
namespace {

struct Avx2 {
  static constexpr int kBytes = 32;
  static constexpr int kRegisterBytes = kBytes;
  static constexpr int kRows = 4;
  static constexpr bool kNativeBf16 = false;
};

}  // namespace

constinit const KernelSet kAvx2Kernels = MakeKernelSet<Avx2>("avx2");

}  // namespace cans::cpu
