// Finds out whether an orthogonal matrix reflects, and undoes that, for every instruction set.
//
// Add its own sign s to the first entry, and eliminate with that pivot. What remains is orthogonal
// too, and its determinant is s times the whole's. No pivot is under 1, so no rows are swapped.
// This is the elimination of "Reconstructing Householder Vectors from Tall-Skinny QR".
#pragma once

#include "core/backend/cpu/simd.h"

namespace cans::cpu {

template <typename Isa, typename T>
class ReflectionKernel {
  using S = Simd<Isa, T>;
  using Vector = typename S::Vector;
  static constexpr int64_t kLanes = S::kLanes;

 public:
  // Eliminates within a panel, and leaves the multipliers there. Returns the product of the signs.
  // The matrix's last entry stands for its own sign, so its size shows the error.
  static double PivotPanel(Panels<T> matrix, int64_t order, int64_t panel) {
    T* const rows = matrix.data + panel * matrix.stride;
    double product = 1;
    for (int64_t lane = 0, k = panel * kLanes; lane < kLanes && k < order; ++lane, ++k) {
      const T entry = rows[k * kLanes + lane];
      const T sign = entry < 0 ? -1 : 1;
      product *= k + 1 < order ? sign : entry;
      T weights[kLanes];
      for (int64_t j = 0; j < kLanes; ++j)
        weights[j] = j > lane ? rows[k * kLanes + j] / (entry + sign) : 0;
      weights[lane] = 1 - 1 / (entry + sign);
      const Vector weight = S::Load(weights);
      for (T* row = rows + (k + 1) * kLanes; row < rows + order * kLanes; row += kLanes)
        S::Store(row, S::Load(row) - row[lane] * weight);
    }
    return product;
  }

  // Applies the multipliers of an earlier panel.
  static void ReducePanel(Panels<T> matrix, int64_t order, int64_t pivoted, int64_t panel) {
    const T* const multipliers = matrix.data + pivoted * matrix.stride;
    T* const rows = matrix.data + panel * matrix.stride;
    const int64_t first = pivoted * kLanes;
    Vector pivots[kLanes];
    for (int64_t i = 0; i < kLanes; ++i) {
      pivots[i] = S::Load(rows + (first + i) * kLanes);
      for (int64_t j = 0; j < i; ++j)
        pivots[i] -= multipliers[(first + i) * kLanes + j] * pivots[j];
    }
    for (int64_t i = first + kLanes; i < order; ++i) {
      Vector sums[2] = {S::Load(rows + i * kLanes), {}};
      S::ForLanes([&](int j) { sums[j % 2] -= multipliers[i * kLanes + j] * pivots[j]; });
      S::Store(rows + i * kLanes, sums[0] + sums[1]);
    }
  }

  static double RowTimes(Panels<T> matrix, int64_t row, const double* vector, int64_t cols) {
    double sums[kLanes] = {};
    for (int64_t col = 0; col < cols; col += kLanes) {
      const T* const values = S::At(matrix, row, col);
#pragma GCC unroll 1
      for (int64_t j = 0; j < kLanes; ++j) sums[j] += values[j] * vector[col + j];
    }
    double total = 0;
    for (const double sum : sums) total += sum;
    return total;
  }

  static void AddToRow(Panels<T> matrix, int64_t row, double weight, const double* vector,
                       int64_t cols) {
    for (int64_t col = 0; col < cols; col += kLanes) {
      T* const values = S::At(matrix, row, col);
#pragma GCC unroll 1
      for (int64_t j = 0; j < kLanes; ++j)
        values[j] = static_cast<T>(values[j] + weight * vector[col + j]);
    }
  }
};

}  // namespace cans::cpu
