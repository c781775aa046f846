#include "core/polar/integers.h"

#include <algorithm>
#include <cmath>

#include "core/polar/plan.h"
#include "core/schedule/precision.h"

namespace cans {
namespace {

// How far rounding moves an eigenvalue of XᵀX when its sums are exact, in roundoffs of the largest.
constexpr double kEigenvalueErrorOfExactSums = 3;
// The share of the room around the step's exact curve that the factor's rounding may take. The
// eigenvalues' errors take some too, but at other singular values.
constexpr double kShareOfRoom = 0.75;
// The share of δ that the curve's two extremes keep free. The factor's rounding does not move their
// small singular values by itself, but it couples them to the others.
constexpr double kMargin = 0.04;
constexpr double kMinError = 0.005;  // With less, few real updates would pass.

// What the step makes of x, if the eigenvalue x² is too large by `error`.
double Image(const Circuit& step, double x, double error = 0) {
  double sum = 0;
  for (const Circuit::Operation& pole : step.operations) {
    sum += pole.a / (x * x + error + pole.shift) + pole.c;
  }
  return x * (step.weight * sum + step.linear);
}

}  // namespace

std::optional<IntegerLimits> LimitsInIntegers(const FixedPlan& plan) {
  if (plan.method != Method::kRational || plan.circuits.size() > 1) return std::nullopt;
  const Circuit& step = plan.circuits.front();
  const double delta = *plan.delta;
  const double max_lower = plan.polynomial->interval.lower;
  const double moved = kEigenvalueErrorOfExactSums * LimitsOf(Precision::kF32).roundoff;
  // The curve rises to its first peak, and then swings evenly between that and its troughs. Errors
  // in the eigenvalues can raise that first peak, and hardly move the rest.
  constexpr double kSpacing = 1.05;
  double x = plan.interval.lower, peak = 0, raised_peak = 0;
  for (; x < 1 && Image(step, x) > peak; x *= kSpacing) {
    peak = Image(step, x);
    raised_peak = std::max(raised_peak, Image(step, x, -moved));
  }
  double trough = Image(step, std::min(x, 1.0));
  for (; x < 1 && Image(step, x) <= trough; x *= kSpacing) trough = Image(step, x);

  const double most = (1 + (1 - kMargin) * delta) / raised_peak;
  const double gain = std::min(most, 2 / (peak + trough));
  const double room = std::min(1 + delta - gain * peak, gain * trough - (1 - delta)) + delta / 50;
  double lower = max_lower;
  for (double too_low = 0; lower - too_low > 1e-4 * max_lower;) {
    const double middle = (too_low + lower) / 2;
    (gain * Image(step, middle, moved) >= 1 - (1 - kMargin) * delta ? lower : too_low) = middle;
  }
  if (kShareOfRoom * room < kMinError || lower >= max_lower) return std::nullopt;
  return IntegerLimits{gain, lower, max_lower, kShareOfRoom * room, 1.15 * (1 + delta)};
}

double IntegerSaving(const Layout& layout, const OperationCosts& costs,
                     const BackendTraits& traits) {
  // Measured: what compensation adds to XᵀX in f32, and the work of rounding X and the factor.
  constexpr double kCompensation = 1.25;
  constexpr double kPerEntryOfX = 55;
  constexpr double kPerEntryOfFactor = 380;
  if (traits.integer_speed == 0 || layout.rows > IntegerLimits::kMaxRows) return 0;
  const auto m = static_cast<double>(layout.rows);
  const auto n = static_cast<double>(layout.cols);
  return kCompensation * costs.gram + costs.apply -
         (costs.gram + costs.apply) / traits.integer_speed - kPerEntryOfX * m * n -
         kPerEntryOfFactor * n * n;
}

}  // namespace cans
