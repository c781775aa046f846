// The rate of f32 multiply-adds that never leave the registers, on all cores.

#include <chrono>
#include <string_view>

#include "core/backend/cpu/isa.h"
#include "core/backend/cpu/thread_pool.h"
#include "core/base/machine.h"

namespace {

constexpr int kChains = 12;
constexpr int kRounds = 10'000'000;

using Vector16 = float __attribute__((vector_size(16)));
using Vector32 = float __attribute__((vector_size(32)));
using Vector64 = float __attribute__((vector_size(64)));

// Returns the flops done.
template <typename Vector>
inline __attribute__((always_inline)) double Spin() {
  constexpr int kLanes = sizeof(Vector) / 4;
  volatile float opaque = 0.5F;
  const Vector factor = Vector{} + opaque;
  Vector sums[kChains];
  for (Vector& sum : sums) sum = Vector{} + opaque;
  for (int round = 0; round < kRounds; ++round) {
#pragma GCC unroll 12
    for (Vector& sum : sums) sum = sum * factor + factor;
  }
  for (const Vector& sum : sums) opaque = sum[0] + sum[kLanes - 1];
  return 2.0 * kRounds * kChains * kLanes;
}

#ifdef __x86_64__
__attribute__((target("avx2,fma"))) double SpinAvx2() { return Spin<Vector32>(); }
__attribute__((target("avx512f"))) double SpinAvx512() { return Spin<Vector64>(); }
#endif

double SpinWidest() {
#ifdef __x86_64__
  const std::string_view name = cans::cpu::SupportedKernels().front()->name;
  if (name.starts_with("avx512")) return SpinAvx512();
  if (name == "avx2") return SpinAvx2();
#endif
  return Spin<Vector16>();
}

}  // namespace

extern "C" double PeakGflops() {
  static cans::cpu::ThreadPool pool(cans::AvailableCores());
  std::atomic<double> flops = 0;
  const auto start = std::chrono::steady_clock::now();
  pool.For(pool.threads(), [&](int64_t) { flops += SpinWidest(); });
  return flops /
         std::chrono::duration<double, std::nano>(std::chrono::steady_clock::now() - start).count();
}
