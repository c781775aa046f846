// The circuits PS3-55 of Du and Su, "Polar Switch: Fast Muon Orthogonalization with Polynomial
// Circuits". They need no inverse, and survive f16 arithmetic.
#pragma once

#include <vector>

#include "cans/types.h"

namespace cans {

// Where the circuits take singular values from, and to.
inline constexpr Interval kPolarSwitchDomain = {0.001, 1};
inline constexpr Interval kPolarSwitchImage = {0.898309, 1.080954};

// As published: two circuits of five squarings.
std::vector<Circuit> PolarSwitch();

}  // namespace cans
