#include "core/backend/cpu/kernel_table.h"

namespace cans::cpu {
namespace {

struct Portable {
  static constexpr int kBytes = 16;
  static constexpr int kRegisterBytes = kBytes;
  static constexpr int kRows = 4;
  static constexpr bool kNativeBf16 = false;
};

}  // namespace

constinit const KernelSet kPortableKernels = MakeKernelSet<Portable>("portable");

}  // namespace cans::cpu
