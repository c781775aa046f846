// The best uniform approximation of 1 by an odd polynomial on an interval.
#pragma once

#include "cans/types.h"
#include "core/schedule/polynomial.h"

namespace cans {

inline constexpr int kMaxDegree = 15;

struct BestFit {
  OddPolynomial polynomial;
  double error = 0;  // max |p(x) - 1| on the interval.
};

// Uses the paper's closed form for a cubic, and the Remez algorithm above that.
// Requires an odd degree from 3 to kMaxDegree, and 0 < lower <= upper.
BestFit FitUnity(int degree, Interval interval);

}  // namespace cans
