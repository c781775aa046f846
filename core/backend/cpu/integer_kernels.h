// The kernels of a step in 16-bit integers: see "Integers" in docs/method.md.
//
// X is rounded to Z·diag(steps), and the step's small factor to diag(scales)·R·diag(units). Two
// entries of Z or R share the 32 bits of a float, so that they lie in panels like any other matrix.
#pragma once

#include "core/backend/cpu/kernels.h"

namespace cans::cpu {

// Any sum of ZᵀZ over this many rows fits 32 bits.
inline constexpr int64_t kIntegerRun = 256;
inline constexpr int64_t kMaxFeedbackBand = 256;

struct IntegerOperands {
  int64_t rows, cols;     // Of X, with its padding.
  Panels<float> by_rows;  // Z for ZᵀZ. Row k holds its rows 2k and 2k + 1.
  Panels<float> by_cols;  // Z for Z·R. Panel k holds its panels 2k and 2k + 1.
  Panels<float> factor;   // R, with its rows paired as those columns are.
  // One for each column.
  float* steps;     // A power of two,
  float* scales;    // and its reciprocal.
  float* blurs;     // The norm of what rounding added to X's column.
  float* units;     // What one of Z·R stands for.
  float* diagonal;  // 32-bit integers. They are added to R's diagonal, which is far above the rest.
  // R is rounded by bands of this many rows. `feedback` is as wide as one, and says how each
  // row makes up for the errors of those above it in its band.
  int64_t band;
  Panels<float> feedback;
};

// The factor is alpha·q + beta·I. No entry of X times it is above `largest`.
struct FactorTask {
  Panels<float> q;
  float alpha, beta, largest;
  Panels<float> error;  // Set to what rounding added to the factor.
};

struct IntegerKernels {
  double speed;  // Of the product, over f32's.
  // ZᵀZ or Z·R, as floats at X's scale. Z·R goes to task.finish->out, with no other epilogue.
  void (*product)(const ProductTask<float>& task);
  // These take the two panels from `col` on. The second sets `x` to its rounded values.
  void (*round_x)(const IntegerOperands& operands, Panels<float> x, int64_t col);
  void (*restore_x)(const IntegerOperands& operands, Panels<float> x, int64_t col);
  // For the band from `row` on, given the Gram matrix of the rounded X.
  void (*plan_feedback)(const IntegerOperands& operands, Panels<float> gram, int64_t row);
  // Takes one panel.
  void (*round_factor)(const IntegerOperands& operands, const FactorTask& task, int64_t col);
  // Fixed pseudo-random numbers, uniform in [−1, 1]. The count is a multiple of the lanes.
  void (*draw_probes)(float* to, int64_t count);
};

extern const IntegerKernels kAvx512VnniIntegers;  // Two sets share them.

}  // namespace cans::cpu
