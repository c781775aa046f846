#include "core/schedule/fastest.h"

#include "core/schedule/circuit.h"
#include "core/schedule/polar_switch.h"
#include "core/schedule/precision.h"

namespace cans {
namespace {

// Circuits that take [lower, 1] to within delta of 1.
struct Candidate {
  Method method;
  std::vector<Circuit> circuits;
  double lower, delta;
};

// As published, it diverges from 0.3% above its domain, so it takes the precision's margin. In
// f16 it needs more: see "Polar Switch in f16" in docs/method.md.
Candidate ProtectedPolarSwitch(Precision precision) {
  constexpr double kImageLostPerShift = 37;  // At its lower end.
  const bool f16 = precision == Precision::kF16;
  const double shift = f16 ? 6e-5 : 0;
  const double upper = f16 ? 1.05 : 1 + LimitsOf(precision).margin;
  const double centre =
      (kPolarSwitchImage.lower - kImageLostPerShift * shift + kPolarSwitchImage.upper) / 2;

  std::vector<Circuit> circuits = PolarSwitch();
  const double slope = SlopeAtZero(circuits);
  Circuit::Operation& first = circuits.front().operations.front();
  first.c += (first.a * shift + first.b) * shift;
  first.b += 2 * first.a * shift;
  const double lower = kPolarSwitchDomain.lower * upper * slope / SlopeAtZero(circuits);
  for (Circuit& circuit : circuits) {
    if (f16) circuit.linear = SlopeAtZero({&circuit, 1}) / 2;
    circuit.operations.back().c -= circuit.linear;
  }
  circuits.front() = DivideArgument(std::move(circuits.front()), upper);
  circuits.back().weight /= centre;
  circuits.back().linear /= centre;
  return {Method::kPolarSwitch, std::move(circuits), lower, kPolarSwitchImage.upper / centre - 1};
}

}  // namespace

Schedule Fastest(Schedule polynomial, double delta, bool widen, const OperationCosts& costs,
                 ScheduleCache& cache) {
  const Interval promised = polynomial.interval;
  const Precision precision = polynomial.precision;
  const double lower = promised.lower / promised.upper;
  std::vector<Candidate> candidates;
  // Polar Switch does not survive the rounding of bf16, nor that of tf32, which may truncate.
  if (precision != Precision::kBF16 && precision != Precision::kTF32) {
    candidates.push_back(ProtectedPolarSwitch(precision));
  }
  if (costs.inverse > 0 && precision >= Precision::kF32) {
    const auto rational = cache.Get({.lower = lower,
                                     .delta = delta,
                                     .precision = precision,
                                     .step_cost = StepCost(costs),
                                     .widen = widen});
    candidates.push_back(
        {Method::kRational, CircuitsOf(*rational), rational->lower, rational->delta()});
  }

  Schedule best = std::move(polynomial);
  for (Candidate& candidate : candidates) {
    if (candidate.lower > lower || candidate.delta > delta ||
        Cost(candidate.circuits, costs) >= Cost(best.circuits, costs)) {
      continue;
    }
    candidate.circuits[0] = DivideArgument(std::move(candidate.circuits[0]), promised.upper);
    best = {.interval = {widen ? candidate.lower * promised.upper : promised.lower, promised.upper},
            .delta = candidate.delta,
            .slope_at_zero = SlopeAtZero(candidate.circuits),
            .matmuls = Matmuls(candidate.circuits),
            .precision = precision,
            .circuits = std::move(candidate.circuits),
            .method = candidate.method};
  }
  return best;
}

}  // namespace cans
