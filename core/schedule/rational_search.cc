#include "core/schedule/rational_search.h"

#include <algorithm>
#include <cmath>
#include <map>

#include "core/schedule/cost.h"
#include "core/schedule/precision.h"

namespace cans {
namespace {

// How far rounding moves an eigenvalue of XᵀX, in roundoffs of the largest. It covers compensated
// Gram sums and the Cholesky factorization, at their worst: on repeated rows and columns.
constexpr double kEigenvalueError = 4.3;
// The relative error of a step whose inverses are well conditioned, in roundoffs.
constexpr double kStepError = 32;
// The same in f64 from within a factor of two, where only a small correction to X is rounded.
constexpr double kLastStepError = 4;
// Below this ratio of its ends, an interval is too wide for one polynomial to finish.
constexpr double kMinRatioForPolynomial = 0.3;

// The ratio to fit from, so that the step keeps to the key's slope. Fitted from l, a step of r
// poles has a slope at zero of about 0.42·(2r + 1) / l. It multiplies no value by more than 1 /
// from.lower.
double SlopeCushion(int poles, Interval from, const CompositionKey& key) {
  constexpr double kSlopePerDegree = 0.42;
  if (key.max_slope == 0 || from.lower * key.max_slope >= 2 * from.upper) return 0;
  return kSlopePerDegree * (2 * poles + 1) / key.max_slope;
}

Composition::Step FitRationalStep(int poles, Interval from, const CompositionKey& key) {
  const PrecisionLimits limits = LimitsOf(key.precision);
  const double moved = kEigenvalueError * limits.roundoff * from.upper * from.upper;
  // f is steepest at the lower end, so the fit starts below it by more than rounding moves it.
  const double lowest = std::sqrt(std::max(0.0, from.lower * from.lower - moved));
  const double cushion =
      std::max(limits.rational_cushion, SlopeCushion(poles, from, key)) * from.upper;
  const auto [f, error, first_peak] =
      FitRational(poles, {std::max(lowest, cushion), WithMargin(from, limits)});

  const bool last =
      key.max_slope > 0 && key.precision == Precision::kF64 && from.upper <= 2 * from.lower;
  // With f(x) = x·h(x²): the fraction by which h changes if the eigenvalue x² is off by `moved`.
  const auto uncertainty = [&, &f = f](double x) {
    double slope = 0;
    for (const auto [shift, residue] : f.poles) slope += residue / std::pow(x * x + shift, 2);
    return moved * slope * x / Evaluate(f, x) +
           (last ? kLastStepError : kStepError) * limits.roundoff;
  };
  const double trough = (1 - error) * (1 - uncertainty(2 * first_peak));
  const double start = Evaluate(f, from.lower) * (1 - uncertainty(from.lower));
  const Interval image{std::min(start, trough), (1 + error) * (1 + uncertainty(first_peak))};
  const double centre = (image.lower + image.upper) / 2;
  return {Scaled(f, 1 / centre),
          {image.lower / centre, image.upper / centre},
          std::max(error, (image.upper - image.lower) / (2 * centre))};
}

Interval ImageOf(const Composition& composition) {
  return composition.steps.empty() ? Interval{composition.lower, 1}
                                   : composition.steps.back().image;
}

double Ratio(Interval interval) { return interval.lower / interval.upper; }

// Steps of the same kinds and sizes as the model's, from another lower end.
Composition Refit(const Composition& model, double lower, const CompositionKey& key) {
  Composition result{.lower = lower};
  for (const Composition::Step& step : model.steps) {
    const auto* f = std::get_if<OddRational>(&step.function);
    result.steps.push_back(
        f != nullptr ? FitRationalStep(static_cast<int>(f->poles.size()), ImageOf(result), key)
                     : FitPolynomialStep(Degree(std::get<OddPolynomial>(step.function)),
                                         ImageOf(result), key));
  }
  return result;
}

}  // namespace

// Dijkstra's search. A composition is worth extending only if it is narrower than all cheaper ones.
Composition CheapestRational(const CompositionKey& key) {
  std::multimap<std::pair<double, double>, Composition> by_cost_then_delta;
  const auto extend = [&](Composition composition, Composition::Step step, double cost) {
    const std::pair rank{cost, step.delta};
    composition.steps.push_back(std::move(step));
    by_cost_then_delta.emplace(rank, std::move(composition));
  };
  const auto extend_every_way = [&](const Composition& composition, double cost) {
    const Interval from = ImageOf(composition);
    for (int poles = 1; poles <= kMaxPoles; ++poles) {
      extend(composition, FitRationalStep(poles, from, key), cost + key.step_cost + poles);
    }
    if (composition.steps.empty() || Ratio(from) < kMinRatioForPolynomial) return;
    for (const int degree : {3, 5}) {
      Composition::Step last = FitPolynomialStep(degree, from, key);
      const double squaring = degree == 5 ? 1 / kInverseCost : 0;
      if (last.delta <= key.delta) {
        extend(composition, std::move(last), cost + key.step_cost + squaring);
      }
    }
  };

  Composition best{.lower = key.lower};
  extend_every_way(best, 0);
  while (!by_cost_then_delta.empty()) {
    auto next = by_cost_then_delta.extract(by_cost_then_delta.begin());
    const bool reached = next.mapped().delta() <= key.delta;
    if (!reached && !best.steps.empty() && Ratio(ImageOf(next.mapped())) <= Ratio(ImageOf(best))) {
      continue;
    }
    best = std::move(next.mapped());
    if (reached) break;
    if (best.steps.size() < kMaxSteps) extend_every_way(best, next.key().first);
  }
  if (!key.widen || best.delta() > key.delta) return best;
  return Widest(key.lower, key.delta, [&](double lower) { return Refit(best, lower, key); });
}

}  // namespace cans
