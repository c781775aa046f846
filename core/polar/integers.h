// Decides when a rational step's two long products run in 16-bit integers, and how much rounding
// the promise has room for. docs/method.md explains the figures.
#pragma once

#include <optional>

#include "core/backend/backend.h"
#include "core/schedule/cost.h"

namespace cans {

struct FixedPlan;

// The two lower ends are over the matrix's scale.
struct IntegerLimits {
  double gain;   // Multiplies the step. Exact sums leave room above its curve, and this moves some
                 // below.
  double lower;  // The step keeps its promise for the rounded X's singular values from here up.
  double max_lower;  // The most that this may be, once the rounding of X is added to it.
  double max_error;  // What the rounding of the small factor may add to the result.
  double largest;    // Above every entry of the result.
};

// For a plan in f32. Nothing, unless it is one rational step that leaves enough room.
std::optional<IntegerLimits> LimitsInIntegers(const FixedPlan& plan);

// In flops at the rate of an f32 product. Not positive where integers do not pay.
double IntegerSaving(const Layout& layout, const OperationCosts& costs,
                     const BackendTraits& traits);

}  // namespace cans
