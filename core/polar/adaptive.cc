#include "core/polar/adaptive.h"

#include <algorithm>
#include <cmath>
#include <functional>
#include <tuple>

#include "core/base/status.h"
#include "core/schedule/precision.h"

namespace cans {
namespace {

// A proven σ_min / σ_max from which the first Gram matrix says all that is needed.
constexpr double kWellConditioned = 0.5;
// Rounding to f32 turns the polar factor by about 6e-8 times the condition number.
constexpr double kMaxConditionInF32 = 100;
// Above the precisions' own: it halves the backward error, and rarely costs a step.
constexpr double kCushion = 0.06;
// Extra rounds against a residual that is down to rounding, yet above the tolerance.
constexpr int kMaxPolishes = 3;

// Rounds σ_min / σ_max down to a grid, or else every matrix would miss the schedule cache.
double OnGrid(double ratio) {
  if (ratio <= 0.5) return std::exp2(std::floor(8 * std::log2(ratio)) / 8);
  return 1 - std::exp2(std::ceil(8 * std::log2(std::max(1 - ratio, 0x1p-40))) / 8);
}

class Controller {
 public:
  Controller(const Plan& plan, ScheduleCache& cache, Workspace& workspace, Iteration& iteration)
      : plan_(std::get<AdaptivePlan>(plan.iteration)),
        layout_(plan.layout),
        projected_(plan.project),
        cache_(cache),
        workspace_(workspace),
        iteration_(iteration),
        root_n_(std::sqrt(static_cast<double>(layout_.cols))),
        roundoff_(LimitsOf(layout_.precision).roundoff),
        noise_(ToleranceFloor(layout_.precision, layout_.rows, layout_.cols)),
        rounds_result_(PrecisionOf(layout_.dtype) < layout_.precision) {
    const double rounding = 2 * root_n_ * LimitsOf(PrecisionOf(layout_.dtype)).roundoff;
    goal_ = std::min(plan_.tolerance - (rounds_result_ ? rounding : 0), 0.5);
    aim_ = std::exp2(std::floor(std::log2(goal_ / (4 * root_n_))));
  }

  absl::StatusOr<bool> Run(absl::FunctionRef<bool()> cancelled, std::span<Outcome> outcomes) {
    CANS_ASSIGN_OR_RETURN(const bool proven, Start());
    for (Outcome& outcome : outcomes) outcome.interval = interval_;
    const bool all_in_range = std::ranges::all_of(in_range_, std::identity());
    const bool trusted = proven && all_in_range && !plan_.must_measure;
    do {
      if (plan_.may_escalate && (condition_ > kMaxConditionInF32 || !all_in_range)) return false;
      if (cancelled()) return absl::CancelledError("the job was cancelled");
      ApplySegment();
      if (trusted && Exhausted()) return true;
      iteration_.Measure();
      CANS_ASSIGN_OR_RETURN(states_, workspace_.Read());
    } while (Revise());

    if (rounds_result_) {
      iteration_.Round();
      iteration_.Measure();
      CANS_ASSIGN_OR_RETURN(states_, workspace_.Read());
    }
    for (size_t i = 0; i < outcomes.size(); ++i) {
      outcomes[i].residual = Residual(states_[i]);
      outcomes[i].converged = in_range_[i] && *outcomes[i].residual <= plan_.tolerance;
    }
    return true;
  }

 private:
  using Position = std::tuple<size_t, Interval, double>;  // next_, interval_ and total_gain_.

  double Residual(const MatrixState& state) const {
    return std::hypot(state.spread, root_n_ * (state.mean - 1));
  }

  // With projection the zero flag speaks of the point, and a zero point still has its step.
  bool IsLive(const MatrixState& state) const {
    return state.input_finite && (projected_ || !state.zero);
  }

  // A projected sum cannot be scaled at its upload. If (XᵀX)² leaves the range of the numbers, the
  // bound on σ₁ may be too low, and then singular values change sign unseen.
  bool InRange(const MatrixState& state) const {
    const double limit = layout_.precision == Precision::kF64 ? 1e140 : 1e15;
    return !projected_ || !state.input_finite || (state.mean > 1 / limit && state.mean < limit);
  }

  bool Exhausted() const { return next_ == schedule_->steps.size(); }

  // Normalizes and picks the first schedule. Returns whether its interval is proven and narrow.
  absl::StatusOr<bool> Start() {
    iteration_.Normalize(false);
    CANS_ASSIGN_OR_RETURN(states_, workspace_.Read());
    std::vector<double> smallest(states_.size());
    double proven = 1;
    for (size_t i = 0; i < states_.size(); ++i) {
      const MatrixState& state = states_[i];
      in_range_.push_back(InRange(state));
      if (!IsLive(state)) continue;
      const double bound =
          std::sqrt(std::max(0.0, state.mean - EigenvalueRadius(state, layout_.cols)));
      const double ratio = bound * state.factor;
      proven = std::min(proven, std::isfinite(ratio) ? ratio : 0);
      smallest[i] = std::max(
          bound, plan_.lower_hint > 0 ? plan_.lower_hint / state.divisor : EstimateSmallest(state));
    }
    if (proven >= kWellConditioned) {
      Reschedule({proven, 1});
      return true;
    }
    if (plan_.degree != 3 && !projected_) {
      iteration_.Normalize(true);
      CANS_ASSIGN_OR_RETURN(states_, workspace_.Read());
    }
    double lower = 0.9;
    for (size_t i = 0; i < states_.size(); ++i) {
      const double estimate = smallest[i] * states_[i].factor;
      if (IsLive(states_[i])) lower = std::min(lower, std::isfinite(estimate) ? estimate : 0);
    }
    Reschedule({lower, 1});
    return false;
  }

  // The smallest singular value of a random matrix with this mean and variance of σ²: the edge of
  // the Marchenko-Pastur law, or where that reaches zero, a typical gap for a square matrix.
  double EstimateSmallest(const MatrixState& state) const {
    const double deviation = state.spread / (root_n_ * state.mean);
    return std::sqrt(state.mean) * std::max(1 - 1.05 * deviation, 0.3 / (root_n_ * root_n_));
  }

  void Reschedule(Interval interval) {
    const double ratio = OnGrid(std::max(interval.lower / interval.upper, roundoff_));
    // f64 in the plain form has digits to spare.
    const double cushion = plan_.gram_form || layout_.precision != Precision::kF64 ? kCushion : 0;
    schedule_ = cache_.Get({.lower = ratio,
                            .delta = aim_,
                            .degrees = {plan_.degree.value_or(5)},
                            .precision = layout_.precision,
                            .trim_last = !plan_.degree,
                            .cushion = cushion});
    interval_ = {ratio * interval.upper, interval.upper};
    condition_ /= ratio;
    next_ = 0;
  }

  // The Gram form turns the result by about roundoff times the segment's gain, or times the
  // condition number if that is less. So it runs to the end only on a narrow interval.
  void ApplySegment() {
    const double limit = layout_.precision == Precision::kF64 ? 20 : 6;
    const bool narrow = !doubtful_ && interval_.upper <= std::min(limit, 10.0) * interval_.lower;
    const Position start{next_, interval_, total_gain_};
    std::vector<OddPolynomial> segment;
    double gain = 1;
    for (; !Exhausted(); ++next_) {
      const Composition::Step& step = schedule_->steps[next_];
      OddPolynomial p =
          next_ == 0 ? DivideArgument(step.polynomial, interval_.upper) : step.polynomial;
      if (!segment.empty() && !(plan_.gram_form && (narrow || gain * p[0] <= limit))) break;
      gain *= p[0];
      interval_ = step.image;
      segment.push_back(std::move(p));
    }
    iteration_.Apply(segment);
    total_gain_ *= gain;
    wager_ = segment.size() > 1 && gain > limit ? std::optional(start) : std::nullopt;
  }

  // Takes back a long segment that met many values below its interval, since it has turned the
  // result. Returns whether it did.
  bool TakeBack(double residual) {
    if (residual < 1 - noise_) doubtful_ = false;
    if (!wager_ || residual < std::max(1.0, 0.1 * root_n_)) return false;
    iteration_.Undo();
    std::tie(next_, interval_, total_gain_) = *wager_;
    doubtful_ = true;
    return true;
  }

  // Weighs the measured residuals against the interval. Returns whether to go on.
  bool Revise() {
    // After this much gain, what has not risen is zero to working precision.
    const bool spent = total_gain_ * roundoff_ > 1e3;
    // Such a matrix is left out of the residual below, so its other values must settle first.
    if (spent && !Exhausted()) return true;
    double residual = 0;
    for (const MatrixState& state : states_) {
      const double r = Residual(state);
      if (IsLive(state) && std::isfinite(r) && !(spent && r > 0.9))
        residual = std::max(residual, r);
    }
    if (TakeBack(residual)) return true;
    if (residual <= goal_ && (Exhausted() || residual <= 2 * aim_)) return false;

    const Interval proven{std::sqrt(std::max(0.0, 1 - residual)), std::sqrt(1 + residual)};
    const double explained = root_n_ * (interval_.upper * interval_.upper - 1) + noise_;
    if (!Exhausted() && residual <= explained) {
      // The estimate stands, unless the residual proves a better one.
      if (proven.lower > interval_.lower && proven.upper < interval_.upper) Reschedule(proven);
      return true;
    }
    if (residual < 1e-2) {
      if (residual < std::sqrt(roundoff_) && ++polishes_ > kMaxPolishes) return false;
      Reschedule({proven.lower, proven.upper});
    } else if (residual < 1 - noise_) {
      Reschedule({proven.lower, interval_.upper});
    } else {
      // About residual² values are still near zero. Reach further down each time.
      Reschedule({reach_ / (residual * residual), interval_.upper});
      reach_ *= 0.02;
    }
    return iteration_.steps() < 3 * kMaxSteps;
  }

  const AdaptivePlan& plan_;
  const Layout& layout_;
  const bool projected_;
  ScheduleCache& cache_;
  Workspace& workspace_;
  Iteration& iteration_;
  const double root_n_;
  const double roundoff_;
  const double noise_;  // The residual that rounding alone explains.
  const bool rounds_result_;
  double goal_;  // The residual to reach before the result is rounded.
  double aim_;   // The δ of each schedule.

  std::span<const MatrixState> states_;
  std::shared_ptr<const Composition> schedule_;
  size_t next_ = 0;
  Interval interval_;
  double condition_ = 1;  // Estimated, of the input.
  double total_gain_ = 1;
  double reach_ = 0.1;
  int polishes_ = 0;
  std::vector<bool> in_range_;
  std::optional<Position> wager_;  // Where the last segment began, if it relied on the interval.
  bool doubtful_ = false;          // A wager was lost, and no lower bound has been proven since.
};

}  // namespace

absl::StatusOr<bool> Converge(const Plan& plan, ScheduleCache& cache, Workspace& workspace,
                              Iteration& iteration, absl::FunctionRef<bool()> cancelled,
                              std::span<Outcome> outcomes) {
  return Controller(plan, cache, workspace, iteration).Run(cancelled, outcomes);
}

}  // namespace cans
