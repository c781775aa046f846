// What each precision can survive. docs/method.md explains the figures.
#pragma once

#include <algorithm>

#include "cans/types.h"
#include "core/base/constants.h"
#include "core/base/status.h"

namespace cans {

inline constexpr Precision kComputePrecisions[] = {
    Precision::kBF16, Precision::kF16, Precision::kTF32, Precision::kF32, Precision::kF64};

struct PrecisionLimits {
  double roundoff;  // The largest relative error of one rounding.
  // An optimal polynomial has no slack at the top: a value rounded past b grows without bound.
  // So each step is fitted up to b·(1 + margin).
  double margin;
  // For a tiny a it also sends some large values almost to zero, where rounding loses their
  // directions. So each step is fitted from max(a, cushion·b).
  double cushion;
  double min_delta;  // Rounding would swamp a smaller δ.
  int max_degree;    // Above this, cancellation between the terms exceeds the margin.
  // A rational step's smallest shift must stand above the rounding in XᵀX. So the step is fitted
  // from max(a, rational_cushion·b). No rational step runs below f32.
  double rational_cushion;
};

// Requires a precision other than kAuto.
constexpr PrecisionLimits LimitsOf(Precision precision) {
  switch (precision) {
    case Precision::kBF16:
      return {0x1p-8, 1e-2, 1e-2, 2e-2, 5};
    case Precision::kF16:
    case Precision::kTF32:
      return {0x1p-11, 5e-3, 1e-2, kMinDeltaInF16, kMaxDegreeInF16};
    case Precision::kF32:
      return {0x1p-24, 2e-3, 2e-2, 1e-5, 9, 9e-4};
    case Precision::kF64:
      return {0x1p-53, 1e-3, 2e-2, 1e-14, 15, 1e-6};
    default:
      return {0, 0, 0, 1e-15, 15};
  }
}

// The upper end to fit a step to. A fixed margin would stall convergence at its own size, so it
// shrinks with a narrow interval. There the steps are flat, and do not amplify a value that
// rounding has pushed outside.
inline double WithMargin(Interval from, const PrecisionLimits& limits) {
  constexpr double kMarginPerWidth = 0.1;
  const double width = (from.upper - from.lower) / (from.upper + from.lower);
  return from.upper * (1 + std::min(limits.margin, kMarginPerWidth * width));
}

constexpr Precision PrecisionOf(DType dtype) {
  constexpr Precision kPrecisions[] = {Precision::kBF16, Precision::kF16, Precision::kF32,
                                       Precision::kF64};
  return kPrecisions[static_cast<int>(dtype)];
}

inline absl::Status CheckDegree(int degree, Precision precision) {
  constexpr int kHighest = LimitsOf(Precision::kF64).max_degree;
  if (degree < 3 || degree > kHighest || degree % 2 == 0) {
    return Invalid("degree ", degree, " is not an odd number from 3 to ", kHighest);
  }
  if (const int limit = LimitsOf(precision).max_degree; degree > limit) {
    return Invalid("degree ", degree, " does not survive rounding in ", Name(precision),
                   "; use a degree up to ", limit, " or a higher precision");
  }
  return absl::OkStatus();
}

}  // namespace cans
