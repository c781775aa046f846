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
// The least share of the mean σ at which the edge of the Marchenko-Pastur law is believed.
constexpr double kMinRandomEdge = 0.25;
// Above what rounding does to the eigenvalues of XᵀX, over the largest. f32 has compensated sums.
constexpr double kInverseShiftF32 = 0x1p-19;
constexpr double kInverseShiftF64 = 0x1p-40;

// A step turns the result by about roundoff times its slope at zero. These keep the backward error
// within its bound. The polynomials' cushion is above the precisions' own, and rarely costs a step.
constexpr double kPolynomialCushion = 0.06;
constexpr double kRationalSlopeF32 = 13;
constexpr double kRationalSlopeF64 = 1050;
// With values far below the interval, the turn grows faster than the slope.
constexpr double kUnprovenSlopeF64 = 300;
// A circuit in the Gram form turns it by roundoff times its gain, or times the condition number if
// that is less. So only a narrow interval allows a long one.
constexpr double kMaxGainF32 = 6;
constexpr double kMaxGainF64 = 20;
constexpr double kMaxNarrowCondition = 10;
// The same two limits where f64 serves a coarser result. The second needs a proven interval, and
// turns the result by up to 600·roundoff·condition².
constexpr double kSlopeWithSpareDigits = 1e5;
constexpr double kNarrowConditionWithSpareDigits = 8e3;
// A circuit leaves a residual under this many √n·roundoff·condition³.
constexpr double kResidualPerCondition = 8;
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

// Over the mean σ: a little under the edge of the Marchenko-Pastur law with this variance of σ².
double RandomEdge(const MatrixState& state, double root_n) {
  constexpr double kPastTheEdge = 1.05;
  return 1 - kPastTheEdge * state.spread / (root_n * state.mean);
}

}  // namespace

double TargetResidual(const Plan& plan) {
  // Rounding an orthonormal matrix costs up to 2·roundoff·√n.
  const double rounding = 2 * std::sqrt(static_cast<double>(plan.layout.cols)) *
                          LimitsOf(PrecisionOf(plan.layout.dtype)).roundoff;
  const double tolerance = std::get<AdaptivePlan>(plan.iteration).tolerance;
  return std::min(tolerance - (RoundsResult(plan.layout) ? rounding : 0), kMaxTargetResidual);
}

ExactPolicy::ExactPolicy(const Plan& plan, ScheduleCache& cache)
    : plan_(plan),
      options_(std::get<AdaptivePlan>(plan.iteration)),
      cache_(cache),
      root_n_(std::sqrt(static_cast<double>(plan.layout.cols))),
      roundoff_(LimitsOf(plan.layout.precision).roundoff),
      smallest_(options_.perturbations > 0 ? roundoff_ / (root_n_ * root_n_) : roundoff_),
      spare_digits_(plan.layout.precision == Precision::kF64 && RoundsResult(plan.layout)),
      max_gain_(plan.layout.precision == Precision::kF64 ? kMaxGainF64 : kMaxGainF32),
      target_residual_(TargetResidual(plan)),
      delta_(std::exp2(std::floor(std::log2(target_residual_ / (kResidualPerDelta * root_n_))))) {}

double ExactPolicy::Residual(const MatrixState& state) const {
  return std::hypot(state.spread, root_n_ * (state.mean - 1));
}

// Each entry is a sum of m terms, so the error's norm is at most m roundoffs of the trace. The sums
// over the matrix and its inverse add 2n. A GPU that truncates doubles all that.
double ExactPolicy::WorstGramError(const MatrixState& state) const {
  const auto m = static_cast<double>(plan_.layout.rows);
  const auto n = static_cast<double>(plan_.layout.cols);
  return 2 * (m + 2 * n + 4) * roundoff_ * n * state.mean;
}

// The worst case would hide a narrow spectrum in f32. There, no direction is near to being lost,
// and XᵀX is trusted as far as it is when it measures a residual.
double ExactPolicy::ProvenSmallest(const MatrixState& state) const {
  const double radius = EigenvalueRadius(state, plan_.layout.cols);
  const double measured = state.mean * (1 - options_.rounding_residual) - radius;
  const bool narrow = measured >= kWellConditioned * kWellConditioned * (state.mean + radius);
  return std::sqrt(narrow ? measured : std::max(0.0, state.mean - radius - WorstGramError(state)));
}

// Without a hint, it is that of a random matrix: its edge, or where that reaches zero, a low value
// for a square one.
double ExactPolicy::EstimatedSmallest(const MatrixState& state) const {
  constexpr double kSquareGap = 0.3;  // Over n. Seven in ten Gaussian matrices have a larger one.
  const double random = std::sqrt(state.mean) *
                        std::max(RandomEdge(state, root_n_), kSquareGap / (root_n_ * root_n_));
  return std::max(ProvenSmallest(state),
                  options_.lower_hint > 0 ? options_.lower_hint / state.divisor : random);
}

bool ExactPolicy::LooksRandom(const MatrixState& state) const {
  return RandomEdge(state, root_n_) >= kMinRandomEdge;
}

bool ExactPolicy::WantsInverse(double proven, bool looks_random) const {
  return options_.rational && proven < kWellConditioned && (spare_digits_ || !looks_random) &&
         options_.lower_hint == 0 && options_.perturbations == 0;
}

double ExactPolicy::inverse_shift() const {
  return plan_.layout.precision == Precision::kF64 ? kInverseShiftF64 : kInverseShiftF32;
}

// Rounding may have raised an eigenvalue by as much as the shift did.
double ExactPolicy::SmallestByInverse(const MatrixState& state) const {
  const double least =
      1 / (state.mean + EigenvalueRadius(state, plan_.layout.cols)) - 2 * inverse_shift();
  return least > inverse_shift() && !state.pivot_failed ? std::sqrt(least) : 0;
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

Progress ExactPolicy::StartFromInverse(double found, double error, double estimated) const {
  const double least = found * found - error;
  if (least > error) return Reschedule({.proven = true}, {std::sqrt(least), 1});
  return Reschedule({},
                    {found > 0 ? found : std::min(estimated, std::sqrt(inverse_shift()) / 4), 1});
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
    progress.proven = false;
    return Advance(kTakeBack, std::move(progress));
  }
  if (residual <= target_residual_ && (position.at_end() || residual <= 2 * delta_)) {
    return {kStop, std::move(progress)};
  }

  const double most = residual + options_.rounding_residual;
  const Interval shown{std::sqrt(std::max(0.0, 1 - most)), std::sqrt(1 + most)};
  const double explained =
      root_n_ * (assumed.upper * assumed.upper - 1) + options_.rounding_residual;
  if (!position.at_end() && residual <= explained) {
    // The estimate stands, unless the residual shows a better one.
    if (shown.lower > assumed.lower && shown.upper < assumed.upper) {
      progress.proven &= shown.lower >= kWellConditioned;  // As in ProvenSmallest.
      progress = Reschedule(std::move(progress), shown);
    }
    return Advance(kRun, std::move(progress));
  }

  Interval interval{shown.lower, residual < kSmallResidual ? shown.upper : assumed.upper};
  progress.proven = false;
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
  progress.condition /= ratio;
  progress.position.schedule = Cheapest(ratio, progress.proven);
  progress.position.next_step = 0;
  progress.position.interval = {ratio * interval.upper, interval.upper};
  return progress;
}

std::shared_ptr<const Composition> ExactPolicy::Cheapest(double ratio, bool proven) const {
  const Precision precision = plan_.layout.precision;
  const bool f64 = precision == Precision::kF64;
  // f64 in the plain form has digits to spare.
  const bool cushioned = options_.gram_form || !f64;
  auto best = cache_.Get({.lower = ratio,
                          .delta = delta_,
                          .degrees = {options_.degree.value_or(5)},
                          .precision = precision,
                          .trim_last = !options_.degree,
                          .cushion = cushioned ? kPolynomialCushion : 0});
  // A result that will not be measured takes polynomials, whose rounding is the least.
  const bool unmeasured = proven && !options_.must_measure && ratio >= kWellConditioned;
  if (!options_.rational || (unmeasured && !spare_digits_) || best->steps.size() == 1) return best;

  const double narrow = NarrowCondition(proven);
  const auto cost = [&](std::shared_ptr<const Composition> schedule) {
    double total = 0;
    for (Position at{.schedule = std::move(schedule), .interval = {ratio, 1}}; !at.at_end();) {
      const Circuit circuit = TakeCircuit(at, narrow);
      total += Cost({&circuit, 1}, plan_.costs);
    }
    return total;
  };
  const auto consider = [&](double step_cost) {
    const double in_f64 = proven ? kRationalSlopeF64 : kUnprovenSlopeF64;
    const double slope = f64 ? in_f64 : kRationalSlopeF32;
    auto rational = cache_.Get({.lower = ratio,
                                .delta = delta_,
                                .precision = precision,
                                .step_cost = step_cost,
                                .max_slope = spare_digits_ ? kSlopeWithSpareDigits : slope});
    if (rational->delta() <= delta_ && cost(rational) < cost(best)) best = std::move(rational);
  };
  consider(StepCost(plan_.costs));
  // In the Gram form, a step costs what it does on a square matrix.
  if (f64 && options_.gram_form && ratio * narrow >= 1) consider(StepCost({1, 1, true, true}));
  return best;
}

Circuit ExactPolicy::TakeCircuit(Position& position, double narrow) const {
  const Interval from = position.interval;
  const bool all = from.upper <= narrow * from.lower;
  const bool rationals_join = all && plan_.layout.precision == Precision::kF64;
  // A schedule is fitted to an upper end of 1.
  const double divisor = position.next_step == 0 ? from.upper : 1;
  std::vector<OddFunction> joined;
  for (double gain = 1 / divisor; !position.at_end();) {
    const Composition::Step& step = position.schedule->steps[position.next_step];
    const bool rational = std::holds_alternative<OddRational>(step.function);
    const double slope = SlopeAtZero(step.function);
    gain *= slope;
    if (!joined.empty() && !(options_.gram_form && (all || gain <= max_gain_))) break;
    joined.push_back(step.function);
    position.interval = step.image;
    position.gain *= joined.size() == 1 ? gain : slope;
    ++position.next_step;
    ++position.steps;
    if (rational) position.method = Method::kRational;
    if (rational && !rationals_join) break;
  }
  return DivideArgument(CircuitOf(joined), divisor);
}

double ExactPolicy::NarrowCondition(bool proven) const {
  if (!proven) return std::min(max_gain_, kMaxNarrowCondition);
  return spare_digits_ ? kNarrowConditionWithSpareDigits : max_gain_;
}

// `last` is the proven interval that the last circuit begins on.
bool ExactPolicy::NeedsNoMeasuring(Interval last) const {
  const double condition = last.upper / last.lower;
  const double rounding = kResidualPerCondition * root_n_ * roundoff_ * std::pow(condition, 3);
  return !options_.must_measure &&
         (condition * kWellConditioned <= 1 || (spare_digits_ && rounding <= target_residual_ / 2));
}

Move ExactPolicy::Advance(Move::Kind kind, Progress progress) const {
  if (options_.may_escalate && progress.condition > kMaxConditionInF32) {
    return {Move::Kind::kEscalate, std::move(progress)};
  }
  const Position before = progress.position;
  Position& after = progress.position;
  Circuit circuit =
      TakeCircuit(after, progress.lower_end_refuted ? 0 : NarrowCondition(progress.proven));
  const bool long_circuit = after.steps > before.steps + 1 && after.gain > max_gain_ * before.gain;
  progress.before_long_circuit = long_circuit ? std::optional(before) : std::nullopt;
  // In f32, a rational step's rounding is too near the tolerance to go unmeasured.
  const bool calm =
      after.method == Method::kPolynomial || plan_.layout.precision == Precision::kF64;
  if (kind == Move::Kind::kRun && progress.proven && after.at_end() && calm &&
      NeedsNoMeasuring(before.interval)) {
    kind = Move::Kind::kFinish;
  }
  return {kind, std::move(progress), std::move(circuit)};
}

}  // namespace cans
