#include "core/backend/cpu/kernel_table.h"

namespace cans::cpu {
namespace {

// A vector is a pair of registers. A tile then takes 24 for its sums, 6 for a row of b and one for
// an element of a: 31 of the 32. With single registers an f64 tile could have only two rows.
struct Neon {
  static constexpr int kBytes = 32;
  static constexpr int kRegisterBytes = 16;
  static constexpr int kRows = 4;
  static constexpr bool kNativeBf16 = false;
};

}  // namespace

constinit const KernelSet kNeonKernels = MakeKernelSet<Neon>("neon");

}  // namespace cans::cpu
