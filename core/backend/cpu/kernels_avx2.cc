#include "core/backend/cpu/kernel_table.h"

namespace cans::cpu {
namespace {

struct Avx2 {
  static constexpr int kBytes = 32;
  static constexpr int kRegisterBytes = kBytes;
  static constexpr int kRows = 4;
  static constexpr bool kNativeBf16 = false;
  static constexpr bool kVnni = false;
};

// Its one new instruction is written in assembly, and so needs no flag.
struct Avx2Vnni : Avx2 {
  static constexpr bool kVnni = true;
};

// Without VNNI, a product of pairs takes a second instruction to add it.
constexpr IntegerKernels kIntegers = MakeIntegerKernels<Avx2>(1.4);
constexpr IntegerKernels kVnniIntegers = MakeIntegerKernels<Avx2Vnni>(2);

}  // namespace

constinit const KernelSet kAvx2Kernels = MakeKernelSet<Avx2>("avx2", &kIntegers);
constinit const KernelSet kAvx2VnniKernels = MakeKernelSet<Avx2>("avx2-vnni", &kVnniIntegers);

}  // namespace cans::cpu
