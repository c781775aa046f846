// Compositions of best fits, protected against rounding. With polynomials alone, these are the
// paper's Algorithms 1 and 2.
#pragma once

#include <compare>
#include <variant>
#include <vector>

#include "absl/functional/function_ref.h"
#include "cans/types.h"
#include "core/base/constants.h"
#include "core/schedule/polynomial.h"
#include "core/schedule/rational.h"

namespace cans {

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
  // If positive, the composition is the cheapest that rational_search.h finds from `lower` to
  // `delta`. This is what a step's two products with X cost, counted in inverses.
  double step_cost = 0;
  double max_slope =
      0;               // With a step cost: roughly the most that one step may multiply a value by.
  bool widen = false;  // With a step cost: then reach as far below `lower` as the same work can.

  // NOLINTNEXTLINE(modernize-use-nullptr): it mistakes the comparisons with 0 that this generates.
  friend auto operator<=>(const CompositionKey&, const CompositionKey&) = default;
};

using OddFunction = std::variant<OddPolynomial, OddRational>;

struct Composition {
  struct Step {
    OddFunction function;
    Interval image;  // Where [lower, 1] lies after this step. Centred on 1.
    double delta;    // The image's radius. Its ends cannot resolve less than 1e-16 around 1.
  };

  // Above the key's only if kMaxSteps were too few. Requires a step.
  double delta() const { return steps.back().delta; }

  double lower = 0;
  std::vector<Step> steps;
};

// The best polynomial step from `from`, with the protections of the key's precision and cushion.
Composition::Step FitPolynomialStep(int degree, Interval from, const CompositionKey& key);

// δ-orthogonalization: bisects for the smallest lower end from which `compose` ends within `delta`.
Composition Widest(double feasible, double delta, absl::FunctionRef<Composition(double)> compose);

// Requires a valid key: see query.h for checked input.
Composition Compose(const CompositionKey& key);

}  // namespace cans
