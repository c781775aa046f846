#include "core/schedule/composition.h"

#include <algorithm>
#include <cmath>

#include "core/schedule/precision.h"
#include "core/schedule/rational_search.h"
#include "core/schedule/remez.h"

namespace cans {
namespace {

// Runs forward from [lower, 1] for the key's steps, or else until its delta is reached.
Composition Forward(double lower, const CompositionKey& key) {
  Composition result{.lower = lower};
  Interval interval{lower, 1};
  for (size_t i = 0; i < static_cast<size_t>(key.steps > 0 ? key.steps : kMaxSteps); ++i) {
    const int degree = key.degrees[std::min(i, key.degrees.size() - 1)];
    Composition::Step next = FitPolynomialStep(degree, interval, key);
    const bool reached = key.steps == 0 && next.delta <= key.delta;
    if (reached && key.trim_last) {
      Composition::Step cubic = FitPolynomialStep(3, interval, key);
      if (cubic.delta <= key.delta) next = std::move(cubic);
    }
    interval = next.image;
    result.steps.push_back(std::move(next));
    if (reached) break;
  }
  return result;
}

}  // namespace

Composition::Step FitPolynomialStep(int degree, Interval from, const CompositionKey& key) {
  const PrecisionLimits limits = LimitsOf(key.precision);
  const Interval fitted{std::max(from.lower, std::max(limits.cushion, key.cushion) * from.upper),
                        WithMargin(from, limits)};
  auto [p, error] = FitUnity(degree, fitted);
  // p(a) keeps its relative accuracy when it is tiny, and 1 - error does not.
  Interval image{error > 0.5 ? Evaluate(p, from.lower) : 1 - error, 1 + error};
  if (fitted.lower > from.lower) {
    image.lower = Evaluate(p, from.lower);
    const double centre = (image.lower + image.upper) / 2;
    for (double& c : p) c /= centre;
    image = {image.lower / centre, image.upper / centre};
    error = image.upper - 1;
  }
  return {std::move(p), image, error};
}

Composition Widest(double feasible, double delta, absl::FunctionRef<Composition(double)> compose) {
  constexpr int kBisections = 56;  // Narrows [log(kMinRatio), 0] to rounding.
  double too_low = kMinRatio;
  Composition best = compose(feasible);
  for (int i = 0; i < kBisections; ++i) {
    Composition trial = compose(std::sqrt(too_low * best.lower));
    if (trial.delta() <= delta) {
      best = std::move(trial);
    } else {
      too_low = trial.lower;
    }
  }
  return best;
}

Composition Compose(const CompositionKey& key) {
  if (key.step_cost > 0) return CheapestRational(key);
  if (key.lower > 0) return Forward(key.lower, key);
  return Widest(1, key.delta, [&](double lower) { return Forward(lower, key); });
}

}  // namespace cans
