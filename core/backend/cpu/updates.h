// What the kernels that change a trainer's 16-bit weights take. The Python package's rounding.py
// explains the hashes.
#pragma once

#include <cstdint>
#include <utility>

#include "core/base/element.h"

namespace cans::cpu {

inline constexpr uint64_t kGolden = 0x9e3779b97f4a7c15U;

// SplitMix64, without its last shift, since only its high half is used.
CANS_INLINE uint64_t SplitMix(uint64_t x) {
  x += kGolden;
  x = (x ^ (x >> 30)) * 0xbf58476d1ce4e5b9U;
  return (x ^ (x >> 27)) * 0x94d049bb133111ebU;
}

// A dense tensor. One of 16 bits is written with hashes from its seed, and its entries' indices.
struct Operand {
  DType dtype;
  void* data;
  uint64_t seed;
  const std::pair<int64_t, int64_t>* axes;  // Each one's first index, and its length.
  int64_t rank;
};

// target ← keep·target + take·source.
struct BlendTask {
  Operand target, source;
  float keep, take;
};

// The moments move by their shares, 1 − β. Then weight ← keep·weight + take·first /
// (correction·√second + eps).
struct AdamWTask {
  Operand weight, gradient, first, second;
  float keep, take, correction;
  float first_share, second_share, beta2, eps;
};

}  // namespace cans::cpu
