// Compositions of best fits: the paper's Algorithms 1 and 2, protected against rounding.
#pragma once

#include <compare>
#include <vector>

#include "cans/types.h"
#include "core/schedule/polynomial.h"

namespace cans {

inline constexpr int kMaxSteps = 64;
inline constexpr double kMinRatio = 1e-30;  // The smallest a/b that a composition starts from.

// Names a composition on [lower, 1]. Exactly one of lower, steps and delta is zero: the unknown.
struct CompositionKey {
  double lower = 0;
  int steps = 0;
  double delta = 0;
  std::vector<int> degrees;  // The last one repeats.
  Precision precision = Precision::kIdeal;
  bool trim_last = false;  // With steps unknown: end on a cubic, if that reaches delta too.
  double cushion = 0;      // Used if it is above the precision's own.

  // NOLINTNEXTLINE(modernize-use-nullptr): it mistakes the comparisons with 0 that this generates.
  friend auto operator<=>(const CompositionKey&, const CompositionKey&) = default;
};

struct Composition {
  struct Step {
    OddPolynomial polynomial;
    Interval image;  // Where [lower, 1] lies after this step. Centred on 1.
  };

  double lower = 0;
  double delta = 0;  // Achieved. Above the key's only if kMaxSteps were too few.
  std::vector<Step> steps;
};

// Requires a valid key: see query.h for checked input.
Composition Compose(const CompositionKey& key);

}  // namespace cans
