// The one pass that follows each product. It does what cuBLAS cannot, and multiplies the result by
// the random vectors that check it: see product_check.h. Each call only enqueues work.
#pragma once

#include "core/backend/cuda/matrices.h"

namespace cans::cuda {

inline constexpr int kProbes = 4;  // The columns of V, the random matrix.

inline constexpr int64_t kMostProbedTerms = 256;  // A thread sums about this many at most.

// One row of M·V, and the squared norm of that row of M. `Real` is double in f64, and else float.
template <typename Real>
struct ProbedRow {
  Real dots[kProbes];
  Real squares;
};

// M·V, as [count][blocks][rows] of ProbedRow. Entry b takes the columns of M up to the end of block
// b alone, which is the part of a block triangle's rows that was computed. The last takes them all.
struct Probed {
  void* data = nullptr;
  int64_t rows = 0;
  int64_t block = 0;  // Columns in a block.
  int blocks = 1;
};

// out = alpha·value + beta·addend + identity·I. The addend need not exist. `value` may be `out` if
// alpha is 1 and there is no addend, and then only the entries that change are written.
struct Epilogue {
  DeviceMatrices value, addend, out;
  Coefficient alpha = {1}, beta, identity;
  int64_t order = 0;    // Of the identity.
  bool mirror = false;  // The blocks of `value` above the diagonal were not computed.
};

// What the rows of (alpha·left·right + beta·addend + identity·I)·V should be, from right·V. The
// squares of `out` are those of all the terms in the row's sums. The addend need not exist.
struct Prediction {
  DeviceMatrices left;
  Probed right, addend, out;
  Coefficient alpha, beta, identity;
};

// The most that rounding can do to a row of a product, as a norm:
//   stored·‖row‖ + summed·(‖row‖ + ‖terms‖) + least
struct RoundingBound {
  double stored, summed, least;
  double root_depth;  // The root of a sum's length. ‖terms‖ times this bounds each partial sum.
  double largest;     // A row under this size has not overflowed.
  bool worst_case;    // Whether to fail only on an error that no rounding can explain.
};

struct Comparison {
  Probed actual;
  void* predicted;  // The data of a Prediction's `out`.
  bool mirrored;
  RoundingBound bound;
};

inline constexpr int kMaxComparisons = 16;

struct Comparisons {
  Comparison each[kMaxComparisons];
  int count = 0;
};

// What the kernels below share. `rows` has one ProbedRow for each row of V, for the whole batch.
struct Probes {
  void* rows;
  int64_t count;
  bool f64;
};

// Call first: it sets up the states, and draws V.
cudaError_t Reset(const KernelContext& context, const Probes& probes, int seed);

// Adds out·V to `probed`, and makes the prediction if its left operand exists. Both start as zeros.
cudaError_t Finish(const KernelContext& context, const Probes& probes, const Epilogue& epilogue,
                   const Probed& probed, const Prediction& prediction);

// Sets the states' check_failed and proven_wrong.
cudaError_t Compare(const KernelContext& context, const Probes& probes,
                    const Comparisons& comparisons);

}  // namespace cans::cuda
