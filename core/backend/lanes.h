// Exact mode for tiny matrices: one in each lane of a vector, with no workspace.
#pragma once

#include <cstddef>
#include <cstdint>

#include "core/backend/state.h"

namespace cans {

inline constexpr int kMaxLaneRows = 16;
inline constexpr int kMaxLaneCols = 8;

// What all the matrices of a call share.
struct LaneOptions {
  double tolerance = 0;
  double target = 0;         // The residual to stop at, before the result is rounded to its type.
  double max_condition = 0;  // Zero: any.
  double noise = 0;          // For a singular input, as in Noise.
  int seed = 0;
};

struct LaneResult {
  // Only the first has written a result.
  enum class Verdict : char { kConverged, kSingular, kIllConditioned, kUnusual };

  Verdict verdict;
  int steps;
  double scale, lower, residual;
};

// Row-major host matrices. A result may overwrite its own input.
struct LaneBatch {
  const std::byte* const* inputs;
  std::byte* const* outputs;
  LaneResult* results;
  size_t count;
};

// A row-major matrix on the host.
struct HostShape {
  DType dtype;
  int64_t rows, cols;  // Of it, or if it is `transposed`, of its transpose.
  bool transposed;
};

// By the type that they compute in. They take a shape within kMaxLaneRows × kMaxLaneCols.
struct LaneKernels {
  using Kernel = void (*)(HostShape shape, const LaneOptions& options, LaneBatch batch);

  Kernel f32, f64;
};

}  // namespace cans
