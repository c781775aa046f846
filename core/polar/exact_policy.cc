#include "core/polar/exact_policy.h"

#include <algorithm>
#include <cmath>

#include "core/schedule/circuit.h"
#include "core/schedule/precision.h"

namespace cans {
namespace {

// A proven σ_min / σ_max from which the first Gram matrix says all that is needed.
constexpr double kWellConditioned = 0.5;
// An estimate of σ_min / σ_max is never believed above this. A narrower schedule saves nothing.
constexpr double kMaxEstimate = 0.9;
// Rounding to f32 turns the polar factor by about 6e-8 times the condition number.
constexpr double kMaxConditionInF32 = 100;

// A step turns the result by about roundoff times its slope at zero. These keep the backward error
// within its bound. The polynomials' cushion is above the precisions' own, and rarely costs a step.
constexpr double kPolynomialCushion = 0.06;
constexpr double kRationalSlopeF32 = 13;
constexpr double kRationalSlopeF64 = 1050;
// A circuit in the Gram form turns it by roundoff times its gain, or times the condition number if
// that is less. So only a narrow interval allows a long one.
constexpr double kMaxGainF32 = 6;
constexpr double kMaxGainF64 = 20;
constexpr double kMaxNarrowCondition = 10;
// A long circuit is taken back if residual² says that this share of the values was left near zero.
constexpr double kManyStragglers = 0.01;

// Values within δ of 1 leave a residual of up to 2·√n·δ. As much again is left for rounding.
constexpr double kResidualPerDelta = 4;
// From a residual of 1 up, a singular value may be zero.
constexpr double kMaxTargetResidual = 0.5;
// A residual above this is taken for a singular value that has not risen.
constexpr double kStragglerResidual = 0.9;
// Below this residual, the upper end that it proves is as good as the schedule's.
constexpr double kSmallResidual = 1e-2;
// When values are still near zero, the first guess at how near, and the ratio of each next guess.
constexpr double kFirstGuess = 0.1;
constexpr double kGuessRatio = 0.02;
// Once the steps have multiplied the smallest meaningful value up to this, what is left is zero.
constexpr double kExhaustiveGain = 1e3;
// In roundoffs of an entry: enough to keep a few bits once it is added.
constexpr double kPerturbation = 16;

constexpr int kMaxPolishes = 3;
constexpr int kMaxPerturbations = 3;
constexpr int kMaxTotalSteps = 3 * kMaxSteps;

// Rounds σ_min / σ_max down to a grid, or else every matrix would miss the schedule cache.
double OnGrid(double ratio) {
  constexpr double kPerOctave = 8;
  if (ratio <= 0.5) return std::exp2(std::floor(kPerOctave * std::log2(ratio)) / kPerOctave);
  const double gap = std::max(1 - ratio, 0x1p-40);
  return 1 - std::exp2(std::ceil(kPerOctave * std::log2(gap)) / kPerOctave);
}

double TargetResidual(const Plan& plan) {
  // Rounding an orthonormal matrix costs up to 2·roundoff·√n.
  const double rounding = 2 * std::sqrt(static_cast<double>(plan.layout.cols)) *
                          LimitsOf(PrecisionOf(plan.layout.dtype)).roundoff;
  const double tolerance = std::get<AdaptivePlan>(plan.iteration).tolerance;
  return std::min(tolerance - (RoundsResult(plan.layout) ? rounding : 0), kMaxTargetResidual);
}

}  // namespace

ExactPolicy::ExactPolicy(const Plan& plan, ScheduleCache& cache)
    : plan_(plan),
      options_(std::get<AdaptivePlan>(plan.iteration)),
      cache_(cache),
      root_n_(std::sqrt(static_cast<double>(plan.layout.cols))),
      roundoff_(LimitsOf(plan.layout.precision).roundoff),
      smallest_(options_.perturbations > 0 ? roundoff_ / (root_n_ * root_n_) : roundoff_),
      max_gain_(plan.layout.precision == Precision::kF64 ? kMaxGainF64 : kMaxGainF32),
      target_residual_(TargetResidual(plan)),
      delta_(std::exp2(std::floor(std::log2(target_residual_ / (kResidualPerDelta * root_n_))))) {}

double ExactPolicy::Residual(const MatrixState& state) const {
  return std::hypot(state.spread, root_n_ * (state.mean - 1));
}

double ExactPolicy::ProvenSmallest(const MatrixState& state) const {
  return std::sqrt(std::max(0.0, state.mean - EigenvalueRadius(state, plan_.layout.cols)));
}

// Without a hint, it is that of a random matrix with this mean and variance of σ²: a little under
// the edge of the Marchenko-Pastur law, or where that reaches zero, a low value for a square one.
double ExactPolicy::EstimatedSmallest(const MatrixState& state) const {
  constexpr double kPastTheEdge = 1.05;
  constexpr double kSquareGap = 0.3;  // Over n. Seven in ten Gaussian matrices have a larger one.
  const double deviation = state.spread / (root_n_ * state.mean);
  const double random = std::sqrt(state.mean) *
                        std::max(1 - kPastTheEdge * deviation, kSquareGap / (root_n_ * root_n_));
  return std::max(ProvenSmallest(state),
                  options_.lower_hint > 0 ? options_.lower_hint / state.divisor : random);
}

bool ExactPolicy::WantsSquare(double proven, double estimated) const {
  if (proven >= kWellConditioned || options_.degree == 3 || plan_.project) return false;
  return !options_.rational || std::holds_alternative<OddPolynomial>(
                                   Start(proven, estimated).position.schedule->steps[0].function);
}

Progress ExactPolicy::Start(double proven, double estimated) const {
  if (options_.perturbations > 0) estimated = std::min(estimated, smallest_);
  const bool narrow = proven >= kWellConditioned;
  return Reschedule({.proven = narrow}, {narrow ? proven : std::min(estimated, kMaxEstimate), 1});
}

Move ExactPolicy::First(Progress progress) const {
  return Advance(Move::Kind::kRun, std::move(progress));
}

Move ExactPolicy::Next(Progress progress, std::span<const double> residuals) const {
  using enum Move::Kind;
  const Position& position = progress.position;
  const Interval assumed = position.interval;
  const bool exhaustive = position.gain * smallest_ > kExhaustiveGain;
  // A singular matrix is left out of the residual below, so its other values must settle first.
  if (exhaustive && !position.at_end()) return Advance(kRun, std::move(progress));
  double residual = 0;
  bool singular = false;
  for (const double each : residuals) {
    if (!std::isfinite(each)) continue;
    if (exhaustive && each > kStragglerResidual) {
      singular = true;
    } else {
      residual = std::max(residual, each);
    }
  }

  // An odd function keeps a zero at zero. Noise gives the null space values that can rise.
  if (singular && options_.perturbations < kMaxPerturbations)
    return {kPerturb, std::move(progress)};
  const bool bounded_below = residual < 1 - options_.rounding_residual;
  if (bounded_below) progress.lower_end_refuted = false;
  if (progress.before_long_circuit &&
      residual >= std::max(1.0, std::sqrt(kManyStragglers) * root_n_)) {
    progress.position = *progress.before_long_circuit;
    progress.lower_end_refuted = true;
    return Advance(kTakeBack, std::move(progress));
  }
  if (residual <= target_residual_ && (position.at_end() || residual <= 2 * delta_)) {
    return {kStop, std::move(progress)};
  }

  const Interval proven{std::sqrt(std::max(0.0, 1 - residual)), std::sqrt(1 + residual)};
  const double explained =
      root_n_ * (assumed.upper * assumed.upper - 1) + options_.rounding_residual;
  if (!position.at_end() && residual <= explained) {
    // The estimate stands, unless the residual proves a better one.
    const bool better = proven.lower > assumed.lower && proven.upper < assumed.upper;
    return Advance(kRun, better ? Reschedule(std::move(progress), proven) : std::move(progress));
  }

  Interval interval{proven.lower, residual < kSmallResidual ? proven.upper : assumed.upper};
  if (!bounded_below) {
    // About residual² values are still near zero. Reach further down each time.
    interval.lower =
        kFirstGuess * std::pow(kGuessRatio, progress.lowerings++) / residual / residual;
  }
  if (residual < std::sqrt(roundoff_)) ++progress.polishes;
  if (progress.polishes > kMaxPolishes || position.steps >= kMaxTotalSteps) {
    return {kStop, std::move(progress)};
  }
  return Advance(kRun, Reschedule(std::move(progress), interval));
}

// Its norm is a few roundoffs of the input's, and a zero entry gets its share.
Noise ExactPolicy::noise() const {
  const double entries = static_cast<double>(plan_.layout.rows * plan_.layout.cols);
  return {kPerturbation * roundoff_, {1 / std::sqrt(entries), -1}, options_.perturbations};
}

Progress ExactPolicy::Reschedule(Progress progress, Interval interval) const {
  const double ratio = OnGrid(std::max(interval.lower / interval.upper, smallest_));
  // A result that will not be measured takes polynomials, whose rounding is the least.
  const bool unmeasured = progress.proven && !options_.must_measure;
  progress.position.schedule = Cheapest(ratio, unmeasured || !options_.rational);
  progress.position.next_step = 0;
  progress.position.interval = {ratio * interval.upper, interval.upper};
  progress.condition /= ratio;
  return progress;
}

std::shared_ptr<const Composition> ExactPolicy::Cheapest(double ratio, bool polynomial_only) const {
  const Precision precision = plan_.layout.precision;
  // f64 in the plain form has digits to spare.
  const bool cushioned = options_.gram_form || precision != Precision::kF64;
  auto polynomial = cache_.Get({.lower = ratio,
                                .delta = delta_,
                                .degrees = {options_.degree.value_or(5)},
                                .precision = precision,
                                .trim_last = !options_.degree,
                                .cushion = cushioned ? kPolynomialCushion : 0});
  if (polynomial_only || polynomial->steps.size() == 1) return polynomial;
  auto rational = cache_.Get(
      {.lower = ratio,
       .delta = delta_,
       .precision = precision,
       .step_cost = StepCost(plan_.costs),
       .max_slope = precision == Precision::kF64 ? kRationalSlopeF64 : kRationalSlopeF32});
  const auto cost = [&](std::shared_ptr<const Composition> schedule) {
    double total = 0;
    for (Position at{.schedule = std::move(schedule), .interval = {ratio, 1}}; !at.at_end();) {
      const Circuit circuit = TakeCircuit(at, true);
      total += Cost({&circuit, 1}, plan_.costs);
    }
    return total;
  };
  return rational->delta() <= delta_ && cost(rational) < cost(polynomial) ? rational : polynomial;
}

Circuit ExactPolicy::TakeCircuit(Position& position, bool trust_interval) const {
  const Interval from = position.interval;
  const bool narrow =
      trust_interval && from.upper <= std::min(max_gain_, kMaxNarrowCondition) * from.lower;
  // A schedule is fitted to an upper end of 1.
  const double divisor = position.next_step == 0 ? from.upper : 1;
  const auto pass = [&](double slope) {
    position.interval = position.schedule->steps[position.next_step++].image;
    position.gain *= slope;
    ++position.steps;
  };
  const auto next = [&] { return &position.schedule->steps[position.next_step].function; };

  if (const auto* f = std::get_if<OddRational>(next())) {
    Circuit circuit = DivideArgument(CircuitOf(*f), divisor);
    pass(SlopeAtZero({&circuit, 1}));
    position.method = Method::kRational;
    return circuit;
  }
  std::vector<OddPolynomial> joined;
  for (double gain = 1; !position.at_end();) {
    OddPolynomial p =
        DivideArgument(std::get<OddPolynomial>(*next()), joined.empty() ? divisor : 1);
    gain *= p[0];
    if (!joined.empty() && !(options_.gram_form && (narrow || gain <= max_gain_))) break;
    pass(p[0]);
    joined.push_back(std::move(p));
  }
  return CircuitOf(joined);
}

Move ExactPolicy::Advance(Move::Kind kind, Progress progress) const {
  if (options_.may_escalate && progress.condition > kMaxConditionInF32) {
    return {Move::Kind::kEscalate, std::move(progress)};
  }
  const Position before = progress.position;
  Position& after = progress.position;
  Circuit circuit = TakeCircuit(after, !progress.lower_end_refuted);
  const bool long_circuit = after.steps > before.steps + 1 && after.gain > max_gain_ * before.gain;
  progress.before_long_circuit = long_circuit ? std::optional(before) : std::nullopt;
  if (kind == Move::Kind::kRun && progress.proven && !options_.must_measure && after.at_end()) {
    kind = Move::Kind::kFinish;
  }
  return {kind, std::move(progress), std::move(circuit)};
}

}  // namespace cans
