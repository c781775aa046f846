// Exact mode for tiny matrices: one in each lane of a vector, with no workspace.
#pragma once

#include <cstddef>
#include <cstdint>

#include "core/backend/goal.h"
#include "core/backend/state.h"

namespace cans {

inline constexpr int kMaxLaneRows = 16;
inline constexpr int kMaxLaneCols = 8;
// In f64 there is room for more, since long sums have digits to spare.
inline constexpr int kMaxLaneEntriesInF64 = 512;
inline constexpr int kMaxLaneColsInF64 = 16;

// What all the matrices of a call share.
struct LaneOptions {
  double tolerance = 0;
  double target = 0;         // The residual to stop at, before the result is rounded to its type.
  double max_condition = 0;  // Zero: any.
  double noise = 0;          // For a singular input, as in Noise.
  int seed = 0;
  Goal goal = Goal::kFactor;  // Any other requires f64.
};

struct LaneResult {
  // Only the first has written a result.
  enum class Verdict : char { kConverged, kSingular, kIllConditioned, kUnusual, kDoubtful };

  Verdict verdict;
  int steps;
  double scale, lower, residual;
};

// Row-major host matrices. A result may overwrite its own input.
struct LaneBatch {
  const std::byte* const* inputs;
  std::byte* const* outputs;
  std::byte* const* hermitians;  // If the goal has them.
  LaneResult* results;
  size_t count;
};

// A row-major matrix on the host.
struct HostShape {
  DType dtype;
  int64_t rows, cols;  // Of it, or if it is `transposed`, of its transpose.
  bool transposed;
};

// By the type that they compute in. They take a shape within the limits above.
struct LaneKernels {
  using Kernel = void (*)(HostShape shape, const LaneOptions& options, LaneBatch batch);

  Kernel f32, f64;
  Kernel closed_form;  // For 2 × 2 and 3 × 3, in f64.
};

}  // namespace cans
