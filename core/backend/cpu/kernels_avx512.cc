#include "core/backend/cpu/kernel_table.h"

namespace cans::cpu {
namespace {

struct Avx512 {
  static constexpr int kBytes = 64;
  static constexpr int kRegisterBytes = kBytes;
  static constexpr int kRows = 8;
  static constexpr bool kNativeBf16 = false;
  static constexpr bool kVnni = false;
};

// Its one new instruction is written in assembly, and so needs no flag.
struct Avx512Vnni : Avx512 {
  static constexpr bool kVnni = true;
};

// Without VNNI, a product of pairs takes a second instruction to add it, on the same two ports that
// f32 has. All that it gains is half the memory.
constexpr IntegerKernels kIntegers = MakeIntegerKernels<Avx512>(1.05);

}  // namespace

constinit const IntegerKernels kAvx512VnniIntegers = MakeIntegerKernels<Avx512Vnni>(2);
constinit const KernelSet kAvx512Kernels = MakeKernelSet<Avx512>("avx512", &kIntegers);
constinit const KernelSet kAvx512VnniKernels =
    MakeKernelSet<Avx512>("avx512-vnni", &kAvx512VnniIntegers);

}  // namespace cans::cpu
