// Sums and rounding over packed matrices, written once for every instruction set.
#pragma once

#include "core/backend/cpu/simd.h"

namespace cans::cpu {

template <typename Isa, typename T>
class ElementKernel {
  using S = Simd<Isa, T>;
  using Vector = typename S::Vector;
  static constexpr int64_t kLanes = S::kLanes;

 public:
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

  // Short plain sums, joined by Kahan's compensation.
  static void ColumnSquares(const T* panel, int64_t rows, T* out) {
    constexpr int64_t kRun = 16;
    Vector total = {};
    Vector lost = {};
    for (int64_t first = 0; first < rows; first += kRun) {
      Vector even = {};
      Vector odd = {};
      for (int64_t row = first; row < S::Min(first + kRun, rows); row += 2) {
        const Vector a = S::Load(panel + row * kLanes);
        const Vector b = S::Load(panel + (row + 1) * kLanes);
        even += a * a;
        odd += b * b;
      }
      const Vector term = even + odd + lost;
      const Vector next = total + term;
      lost = term - (next - total);
      total = next;
    }
    for (int lane = 0; lane < kLanes; ++lane) out[lane * kLanes + lane] = total[lane];
  }

  static void Total(Panels<T> first, int64_t rows, int64_t cols, int64_t count, int64_t pitch,
                    bool compensated) {
    for (int64_t col = 0; col < cols; col += kLanes) {
      for (int64_t row = 0; row < rows; ++row) {
        T* const total = S::At(first, row, col);
        Vector term = {};
        for (int64_t i = 1; i < count; ++i) {
          term += S::Load(total + i * pitch);
          S::AddCompensated(term, total);
          if (!compensated) term = Vector{};
        }
      }
    }
  }

  static void Round(T* values, int64_t count, DType dtype) {
    WithElement(dtype, [&](auto element) {
      for (int64_t i = 0; i < count; ++i) {
        values[i] = static_cast<T>(Widen(Narrow<decltype(element)>(values[i])));
      }
    });
  }
};

}  // namespace cans::cpu
