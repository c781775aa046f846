// Turns polar factors in lanes into the nearest rotations. See Purification and
// reflection_kernel.h.
#pragma once

#include "core/backend/cpu/lane_matrices.h"

namespace cans::cpu {

template <typename Isa>
class LaneReflection {
  using M = LaneMatrices<Isa, double>;
  using Vector = typename M::Vector;
  using Mask = typename M::Mask;
  static constexpr int kMost = kMaxLaneColsInF64;
  static constexpr int kBlock = 4;
  using Square = Vector[kMost][kMost];

 public:
  __attribute__((noinline)) static void Undo(M& m) {
    const int64_t n = m.shape.cols;
    Square power;
    const Mask reflects = m.usual & Reflects(m.x, n, power);
    if (!M::Any(reflects)) return;
    Start(m, n, power);
    Purify(power, n, PurificationFor(m.shape.dtype), reflects);

    Vector row[kMost], v[kMost], longest = {}, square = {};
    for (int64_t j = 0; j < n; ++j) row[j] = Vector{};
    for (int64_t i = 0; i < n; ++i) {
      const Mask longer = power[i][i] > longest;
      longest = longer ? power[i][i] : longest;
      for (int64_t j = 0; j < n; ++j) row[j] = longer ? power[i][j] : row[j];
    }
    for (int64_t i = 0; i < n; ++i) {
      v[i] = Dot(power[i], row, n);
      square += v[i] * v[i];
    }
    for (Vector* x = m.x; x < m.x + n * n; x += n) {
      const Vector along = 2 * Dot(x, v, n) / square;
      for (int64_t j = 0; j < n; ++j) x[j] = reflects ? x[j] - along * v[j] : x[j];
    }
  }

 private:
  static CANS_INLINE Vector Dot(const Vector* a, const Vector* b, int64_t n) {
    Vector sum = {};
    for (int64_t i = 0; i < n; ++i) sum += a[i] * b[i];
    return sum;
  }

  static CANS_INLINE Mask Reflects(const Vector* u, int64_t n, Square& work) {
    for (int64_t i = 0; i < n; ++i) {
      for (int64_t j = 0; j < n; ++j) work[i][j] = u[i * n + j];
    }
    Mask odd = {};
    for (int64_t k = 0; k < n; ++k) {
      const Mask negative = work[k][k] < 0;
      odd ^= negative;
      const Vector reciprocal = 1 / (negative ? work[k][k] - 1 : work[k][k] + 1);
      for (int64_t i = k + 1; i < n; ++i) {
        const Vector multiplier = work[i][k] * reciprocal;
        for (int64_t j = k + 1; j < n; ++j) work[i][j] -= multiplier * work[k][j];
      }
    }
    return odd;
  }

  // c·I − H, for a c above H's eigenvalues. Zeros fill the last block of columns.
  static CANS_INLINE void Start(const M& m, int64_t n, Square& power) {
    Vector squares = {};
    for (int64_t i = 0; i < n * n; ++i) squares += m.a[i] * m.a[i];
    const Vector above = 1.125 * M::Root(squares);
    for (int64_t i = 0; i < n; ++i) {
      for (int64_t j = 0; j <= i; ++j) {
        Vector sum = {};
        for (int64_t k = 0; k < n; ++k) sum -= m.x[k * n + i] * m.a[k * n + j];
        power[i][j] = power[j][i] = sum;
      }
      power[i][i] += above;
      for (int64_t j = n; j % kBlock != 0; ++j) power[i][j] = Vector{};
    }
  }

  // A lane that has finished is left as it is.
  static CANS_INLINE void Purify(Square& power, int64_t n, Purification rule, Mask active) {
    Square next;
    for (int round = 0; round < rule.most; ++round) {
      Vector trace = {}, squares = {};
      for (int64_t i = 0; i < n; ++i) {
        for (int64_t first = 0; first <= i; first += kBlock) {
          Vector sums[kBlock] = {};
          for (int64_t k = 0; k < n; ++k) {
            for (int j = 0; j < kBlock; ++j) sums[j] += power[i][k] * power[k][first + j];
          }
          for (int j = 0; j < kBlock; ++j) next[i][first + j] = sums[j];
        }
        trace += power[i][i];
        squares += next[i][i];
      }
      active &= squares < (1 - rule.impurity) * trace * trace;
      if (!M::Any(active)) return;
      const Vector reciprocal = 1 / squares;
      for (int64_t i = 0; i < n; ++i) {
        for (int64_t j = 0; j <= i; ++j)
          power[i][j] = power[j][i] = active ? next[i][j] * reciprocal : power[i][j];
      }
    }
  }
};

}  // namespace cans::cpu
