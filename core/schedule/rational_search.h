// Finds the cheapest composition of rational steps that survives rounding.
#pragma once

#include "core/schedule/composition.h"

namespace cans {

// More poles gain less than a second step does.
inline constexpr int kMaxPoles = 8;

// Takes [key.lower, 1] to within key.delta of 1. The last step may be a polynomial. Each image
// includes what rounding can do in the key's precision, which must be f32, f64 or ideal.
Composition CheapestRational(const CompositionKey& key);

}  // namespace cans
