// Moves matrices between the host's layout and panels, written once for every instruction set.
#pragma once

#include "core/backend/cpu/simd.h"

namespace cans::cpu {

template <typename Isa, typename T>
class TransferKernel {
  using S = Simd<Isa, T>;
  using Vector = typename S::Vector;
  static constexpr int64_t kLanes = S::kLanes;
  static constexpr int64_t kSpan = 256;  // kLanes host rows of this length stay in L1.

 public:
  static double Import(const ImportTask<T>& task, Block block) {
    double total = 0;
    ForStrips(task.shape, block, [&](const Strip& strip) {
      alignas(64) T values[kLanes][kSpan];
      for (int64_t i = 0; i < kLanes; ++i) {
        const int64_t count = i < strip.rows ? strip.cols : 0;
        if (count > 0) Convert(task, strip.offset + i * strip.pitch, count, values[i]);
        for (int64_t j = count; j < strip.padded_cols; ++j) values[i][j] = 0;
      }
      Vector squares[kLanes] = {};
      for (int64_t j = 0; j < strip.padded_cols; j += kLanes) {
        Vector v[kLanes];
#pragma GCC unroll 16
        for (int64_t i = 0; i < kLanes; ++i) {
          v[i] = S::Load(&values[i][j]);
          squares[i % 4] += v[i] * v[i];
          if (task.drop_bits != 0) v[i] = S::DropBits(v[i], task.drop_bits);
        }
        if (task.shape.transposed) S::Transpose(v);
        T* const to = SquareOf(task.out, task.shape, strip, j);
#pragma GCC unroll 16
        for (int64_t i = 0; i < kLanes; ++i) S::Store(to + i * kLanes, v[i]);
      }
      for (int64_t i = 0; i < S::Min(4, kLanes); ++i) total += S::Sum(squares[i]);
    });
    return total;
  }

  static bool Export(Panels<T> from, Block block, HostShape shape, std::byte* to) {
    bool finite = true;
    ForStrips(shape, block, [&](const Strip& strip) {
      alignas(64) T values[kLanes][kSpan];
      for (int64_t j = 0; j < strip.padded_cols; j += kLanes) {
        const T* const square = SquareOf(from, shape, strip, j);
        Vector v[kLanes];
#pragma GCC unroll 16
        for (int64_t i = 0; i < kLanes; ++i) v[i] = S::Load(square + i * kLanes);
        if (shape.transposed) S::Transpose(v);
#pragma GCC unroll 16
        for (int64_t i = 0; i < kLanes; ++i) S::Store(&values[i][j], v[i]);
      }
      WithElement(shape.dtype, [&](auto element) {
        using E = decltype(element);
        for (int64_t i = 0; i < strip.rows; ++i) {
          E* const row = reinterpret_cast<E*>(to) + strip.offset + i * strip.pitch;
          finite &= NarrowRow(values[i], strip.cols, row);
        }
      });
    });
    return finite;
  }

  static double Deviation(Panels<T> matrix, Block block, double shift, int64_t order) {
    double sums[kLanes] = {};
    for (int64_t col = block.col; col < block.col + block.cols; col += kLanes) {
      for (int64_t row = block.row; row < block.row + block.rows; ++row) {
        const T* const values = S::At(matrix, row, col);
        if (row >= col && row < col + kLanes && row < order) {
          for (int64_t j = 0; j < kLanes; ++j) {
            const double value = values[j] - (row == col + j ? shift : 0);
            sums[j] += value * value;
          }
        } else {
          for (int64_t j = 0; j < kLanes; ++j) sums[j] += double{values[j]} * values[j];
        }
      }
    }
    double total = 0;
    for (const double sum : sums) total += sum;
    return total;
  }

  static void Round(T* values, int64_t count, DType dtype) {
    WithElement(dtype, [&](auto element) {
      for (int64_t i = 0; i < count; ++i) {
        values[i] = static_cast<T>(Widen(Narrow<decltype(element)>(values[i])));
      }
    });
  }

 private:
  // Up to kLanes rows by kSpan columns of the host's matrix.
  struct Strip {
    int64_t row, col, rows, cols, padded_cols;
    int64_t offset, pitch;  // In elements: of its corner, and between its rows.
  };

  template <typename Body>
  static CANS_INLINE void ForStrips(HostShape shape, Block block, Body body) {
    if (shape.transposed) block = {block.col, block.row, block.cols, block.rows};
    const int64_t rows = shape.transposed ? shape.cols : shape.rows;
    const int64_t cols = shape.transposed ? shape.rows : shape.cols;
    for (int64_t row = block.row; row < block.row + block.rows; row += kLanes) {
      for (int64_t col = block.col; col < block.col + block.cols; col += kSpan) {
        const int64_t span = S::Min(kSpan, block.col + block.cols - col);
        body(Strip{row, col, S::Min(kLanes, rows - row), S::Min(span, cols - col), span,
                   row * cols + col, cols});
      }
    }
  }

  static CANS_INLINE T* SquareOf(Panels<T> m, HostShape shape, const Strip& strip, int64_t j) {
    return shape.transposed ? S::At(m, strip.col + j, strip.row)
                            : S::At(m, strip.row, strip.col + j);
  }

  static CANS_INLINE void Convert(const ImportTask<T>& task, int64_t offset, int64_t count,
                                  T* __restrict to) {
    WithElement(task.shape.dtype, [&](auto element) {
      using E = decltype(element);
      using Real = decltype(Widen(element) * T{});
      const E* const first = reinterpret_cast<const E*>(task.first) + offset;
      const auto weight = static_cast<Real>(task.weight);
      const auto m1 = static_cast<Real>(task.multiplier.first);
      const auto m2 = static_cast<Real>(task.multiplier.second);
      if (task.second == nullptr) {
        for (int64_t j = 0; j < count; ++j)
          to[j] = static_cast<T>(weight * Widen(first[j]) * m1 * m2);
        return;
      }
      const E* const second = reinterpret_cast<const E*>(task.second) + offset;
      const auto second_weight = static_cast<Real>(task.second_weight);
      for (int64_t j = 0; j < count; ++j) {
        const Real sum = weight * Widen(first[j]) + second_weight * Widen(second[j]);
        to[j] = static_cast<T>(sum * m1 * m2);
      }
    });
  }

  template <typename E>
  static CANS_INLINE bool NarrowRow(const T* __restrict from, int64_t count, E* __restrict to) {
    int lost = 0;
    for (int64_t j = 0; j < count; ++j) {
      to[j] = Narrow<E>(from[j]);
      lost |= static_cast<int>(!(Widen(to[j]) * 0 == 0));
    }
    return lost == 0;
  }
};

}  // namespace cans::cpu
