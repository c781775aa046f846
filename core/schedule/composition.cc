#include "core/schedule/composition.h"

#include <algorithm>
#include <cmath>

#include "core/schedule/precision.h"
#include "core/schedule/remez.h"

namespace cans {
namespace {

// A fixed margin would stall convergence at its own size, so it shrinks with a narrow interval.
// There the polynomials are flat, and do not amplify a value that rounding has pushed outside.
constexpr double kMarginPerWidth = 0.1;

struct FittedStep {
  Composition::Step step;
  double delta;  // Kept apart from the image, which cannot resolve less than 1e-16 around 1.
};

FittedStep FitStep(int degree, Interval from, const CompositionKey& key) {
  const PrecisionLimits limits = LimitsOf(key.precision);
  const double width = (from.upper - from.lower) / (from.upper + from.lower);
  const Interval fitted{std::max(from.lower, std::max(limits.cushion, key.cushion) * from.upper),
                        from.upper * (1 + std::min(limits.margin, kMarginPerWidth * width))};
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
  return {{std::move(p), image}, error};
}

// Runs forward from [lower, 1] for the key's steps, or else until its delta is reached.
Composition Forward(double lower, const CompositionKey& key) {
  Composition result{.lower = lower};
  Interval interval{lower, 1};
  for (size_t i = 0; i < static_cast<size_t>(key.steps > 0 ? key.steps : kMaxSteps); ++i) {
    const int degree = key.degrees[std::min(i, key.degrees.size() - 1)];
    FittedStep next = FitStep(degree, interval, key);
    const bool reached = key.steps == 0 && next.delta <= key.delta;
    if (reached && key.trim_last) {
      FittedStep cubic = FitStep(3, interval, key);
      if (cubic.delta <= key.delta) next = std::move(cubic);
    }
    interval = next.step.image;
    result.delta = next.delta;
    result.steps.push_back(std::move(next.step));
    if (reached) break;
  }
  return result;
}

// δ-orthogonalization: bisects log(a) for the widest interval that the steps bring within delta.
Composition Widest(const CompositionKey& key) {
  constexpr int kBisections = 56;  // Narrows [log(kMinRatio), 0] to rounding.
  double too_low = kMinRatio;
  Composition best = Forward(1, key);
  for (int i = 0; i < kBisections; ++i) {
    Composition trial = Forward(std::sqrt(too_low * best.lower), key);
    if (trial.delta <= key.delta) {
      best = std::move(trial);
    } else {
      too_low = trial.lower;
    }
  }
  return best;
}

}  // namespace

Composition Compose(const CompositionKey& key) {
  return key.lower > 0 ? Forward(key.lower, key) : Widest(key);
}

}  // namespace cans
