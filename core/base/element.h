// The four element types as C++ types, and conversions between them. Header only.
//
// Everything here is branch-free and force-inlined: loops over it vectorize, it compiles for CUDA,
// and no copy built for one instruction set can be linked into code meant for another.
#pragma once

#include <cstddef>
#include <cstdint>
#include <type_traits>

#include "cans/types.h"

#ifdef __CUDACC__
#define CANS_INLINE __host__ __device__ __forceinline__
#else
#define CANS_INLINE inline __attribute__((always_inline))
#endif

namespace cans {

struct BF16 {
  uint16_t bits;
};
struct F16 {
  uint16_t bits;
};

template <typename To, typename From>
CANS_INLINE To BitCast(From from) {
  return __builtin_bit_cast(To, from);
}

CANS_INLINE float Widen(float x) { return x; }
CANS_INLINE double Widen(double x) { return x; }
CANS_INLINE float Widen(BF16 x) { return BitCast<float>(uint32_t{x.bits} << 16); }
CANS_INLINE float Widen(F16 x) {
  const uint32_t magnitude = x.bits & 0x7fffU;
  // The product moves the exponent's bias from 15 to 127, and normalizes subnormals.
  const auto finite = BitCast<uint32_t>(BitCast<float>(magnitude << 13) * 0x1p112F);
  const uint32_t special = magnitude >= 0x7c00U ? 0x7f800000U : 0U;
  return BitCast<float>(finite | special | (uint32_t{x.bits & 0x8000U} << 16));
}

// Rounds to the nearest `E`, ties to even. `From` is float or double.
template <typename E, typename From>
CANS_INLINE E Narrow(From value) {
  if constexpr (std::is_floating_point_v<E>) {
    return static_cast<E>(value);
  } else {
    const auto bits = BitCast<uint32_t>(static_cast<float>(value));
    const uint32_t magnitude = bits & 0x7fffffffU;
    const bool nan = magnitude > 0x7f800000U;
    if constexpr (std::is_same_v<E, BF16>) {
      return {static_cast<uint16_t>(nan ? 0x7fc0U : (bits + 0x7fffU + ((bits >> 16) & 1U)) >> 16)};
    } else {
      // Adding one half leaves a subnormal's ten bits, rounded, at the bottom of the significand.
      const uint32_t subnormal = BitCast<uint32_t>(BitCast<float>(magnitude) + 0.5F) - 0x3f000000U;
      const uint32_t normal = (magnitude - 0x38000000U + 0xfffU + ((bits >> 13) & 1U)) >> 13;
      const uint32_t finite = magnitude < 0x38800000U ? subnormal : normal;
      const uint32_t special = nan ? 0x7e00U : 0x7c00U;
      return {static_cast<uint16_t>((magnitude >= 0x47800000U ? special : finite) |
                                    ((bits >> 16) & 0x8000U))};
    }
  }
}

// Calls `visit` with a value of the C++ type that `dtype` names.
template <typename Visitor>
inline __attribute__((always_inline)) auto WithElement(DType dtype, Visitor&& visit) {
  if (dtype == DType::kBF16) return visit(BF16{});
  if (dtype == DType::kF16) return visit(F16{});
  if (dtype == DType::kF32) return visit(float{});
  return visit(double{});
}

// One element of an aligned array. For messages and checks: too slow for a kernel.
inline double LoadElement(DType dtype, const std::byte* data, int64_t index) {
  return WithElement(dtype, [&](auto element) -> double {
    return Widen(reinterpret_cast<const decltype(element)*>(data)[index]);
  });
}

inline void StoreElement(DType dtype, std::byte* data, int64_t index, double value) {
  WithElement(dtype, [&](auto element) {
    reinterpret_cast<decltype(element)*>(data)[index] = Narrow<decltype(element)>(value);
  });
}

}  // namespace cans
