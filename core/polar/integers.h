// Decides when a rational step's two long products run in 16-bit integers, and how much rounding
// the promise has room for. docs/method.md explains the figures.
#pragma once

#include <optional>

#include "core/backend/backend.h"
#include "core/schedule/cost.h"

namespace cans {

struct FixedPlan;

// For a plan in f32. Nothing, unless it is one rational step that leaves enough room.
std::optional<IntegerLimits> LimitsInIntegers(const FixedPlan& plan);

// In flops at the rate of an f32 product. Not positive where integers do not pay.
double IntegerSaving(const Layout& layout, const OperationCosts& costs,
                     const BackendTraits& traits);

}  // namespace cans
