// Checks each product of a batch, by Freivalds' method.
//
// With four random vectors as the columns of V, the rows of (A·B)·V must match those of A·(B·V) up
// to rounding. B·V is known from the check of B, so this reads A and the result once, in the pass
// that finishes the product. The check rests on no property of the input or the schedule, and the
// rounding that it allows does not grow from step to step.
#pragma once

#include <array>

#include "absl/status/status.h"
#include "core/backend/cuda/arena.h"

namespace cans::cuda {

// Used by one thread. The arena must outlive it.
class ProductCheck {
 public:
  ProductCheck(const Layout& layout, const Arena& arena) : layout_(layout), arena_(arena) {}

  // Call first. It also resets the states.
  absl::Status Start(int seed);

  // Call before a product overwrites anything, and then Finish with the result.
  absl::StatusOr<Prediction> Predict(const DeviceMatrices& left, Matrix right,
                                     const Update& update);

  // Runs the epilogue, whose output is `out`. With no prediction, there is nothing to check.
  absl::Status Finish(Matrix out, const Epilogue& epilogue, const Prediction& prediction = {});

  // For a matrix that something else has changed.
  void Forget(Matrix matrix) { Known(matrix) = {}; }

  // Flags the states for the products so far.
  absl::Status Conclude();

 private:
  Probed& Known(Matrix matrix) { return known_[static_cast<size_t>(matrix)]; }
  // Zeros, from the arena's store.
  Probed Take(int64_t rows, int blocks);
  // Empties the store, unless it has room for a product's operands, prediction and result.
  absl::Status MakeRoom();
  absl::Status Clear();
  RoundingBound Bound(const Epilogue& epilogue, const Prediction& prediction) const;

  const Layout& layout_;
  const Arena& arena_;
  std::array<Probed, kMatrixCount> known_;
  int64_t rows_taken_ = 0;
  Comparisons pending_;
};

}  // namespace cans::cuda
