#include "core/polar/converge.h"

#include <algorithm>
#include <cmath>
#include <limits>

#include "core/base/status.h"
#include "core/polar/exact_policy.h"
#include "core/schedule/precision.h"

namespace cans {
namespace {

using StateSpan = std::span<const MatrixState>;

bool IsLive(const MatrixState& state) { return state.has_result() && !state.zero; }

// Measures the input's Gram matrix. A projected sum could not be scaled at its upload, so one of an
// unusual size is scaled here, before its Gram matrix can leave the range of the numbers. That also
// settles its zero flag, which until then speaks of the point.
Workspace::States MeasureInput(const Plan& plan, Workspace& workspace, CircuitExecutor& executor) {
  executor.Normalize(false);
  CANS_ASSIGN_OR_RETURN(const StateSpan states, workspace.Read());
  const auto ordinary = [](const MatrixState& state) {
    return !state.input_finite || (!state.zero && state.mean > 0x1p-28 && state.mean < 0x1p28);
  };
  if (!plan.project || std::ranges::all_of(states, ordinary)) return states;
  executor.Rescale();
  executor.Normalize(false);
  return workspace.Read();
}

// Whether a projected sum overflowed, or came so near to underflow that it may have lost digits.
bool LeftTheRange(const Plan& plan, const MatrixState& state) {
  const Precision precision = plan.layout.precision;
  const double least = precision == Precision::kF64 ? std::numeric_limits<double>::min()
                                                    : std::numeric_limits<float>::min();
  const double size = state.divisor * std::sqrt(state.mean);
  return plan.project && state.input_finite &&
         !(std::isfinite(state.mean) && size >= least / LimitsOf(precision).roundoff);
}

// The least of smallest[i] over the bound on σ₁, among the live members.
double WorstRatio(StateSpan states, std::span<const double> smallest) {
  double worst = 1;
  for (size_t i = 0; i < states.size(); ++i) {
    const double ratio = smallest[i] * states[i].factor;
    if (IsLive(states[i])) worst = std::min(worst, std::isfinite(ratio) ? ratio : 0);
  }
  return worst;
}

absl::StatusOr<Progress> Begin(const ExactPolicy& policy, StateSpan states, Workspace& workspace,
                               CircuitExecutor& executor) {
  std::vector<double> bounds;
  std::vector<double> estimates;
  for (const MatrixState& state : states) {
    bounds.push_back(policy.ProvenSmallest(state));
    estimates.push_back(policy.EstimatedSmallest(state));
  }
  const double proven = WorstRatio(states, bounds);
  const double estimated = WorstRatio(states, estimates);
  if (policy.WantsInverse(proven, std::ranges::all_of(states, [&](const MatrixState& state) {
                            return !IsLive(state) || policy.LooksRandom(state);
                          }))) {
    double error = 0;
    for (const MatrixState& state : states) {
      if (IsLive(state))
        error = std::max(error, policy.WorstGramError(state) * state.factor * state.factor);
    }
    executor.MeasureInverse(policy.inverse_shift());
    CANS_ASSIGN_OR_RETURN(states, workspace.Read());
    double found = 1;
    for (const MatrixState& state : states) {
      if (IsLive(state)) found = std::min(found, policy.SmallestByInverse(state));
    }
    return policy.StartFromInverse(std::max(proven, found), error, estimated);
  }
  if (policy.WantsSquare(proven, estimated)) {
    executor.Normalize(true);
    CANS_ASSIGN_OR_RETURN(states, workspace.Read());
  }
  return policy.Start(proven, WorstRatio(states, estimates));
}

}  // namespace

absl::StatusOr<Remedy> Converge(const Plan& plan, ScheduleCache& cache, Workspace& workspace,
                                CircuitExecutor& executor, std::span<Outcome> outcomes) {
  using enum Move::Kind;
  const auto& options = std::get<AdaptivePlan>(plan.iteration);
  const ExactPolicy policy(plan, cache);
  CANS_ASSIGN_OR_RETURN(StateSpan states, MeasureInput(plan, workspace, executor));
  for (size_t i = 0; i < states.size(); ++i)
    outcomes[i].unconverged = LeftTheRange(plan, states[i]);
  const bool left_the_range = std::ranges::any_of(outcomes, &Outcome::unconverged);
  if (options.may_escalate && left_the_range) return Remedy::kF64;
  if (options.perturbations > 0) {
    executor.Perturb(policy.noise());
    executor.Normalize(false);
    CANS_ASSIGN_OR_RETURN(states, workspace.Read());
  }
  CANS_ASSIGN_OR_RETURN(const Progress start, Begin(policy, states, workspace, executor));

  Move move = policy.First(start);
  while (move.kind != kStop) {
    if (move.kind == kEscalate) return Remedy::kF64;
    if (move.kind == kPerturb) return Remedy::kNoise;
    if (move.kind == kTakeBack) executor.Undo();
    CANS_RETURN_IF_ERROR(executor.Run(move.circuit));
    if (move.kind == kFinish) break;
    executor.Measure();
    CANS_ASSIGN_OR_RETURN(states, workspace.Read());
    std::vector<double> residuals;
    for (const MatrixState& state : states) {
      if (IsLive(state)) residuals.push_back(policy.Residual(state));
    }
    move = policy.Next(std::move(move.progress), residuals);
  }

  const bool measured = move.kind == kStop || left_the_range;
  if (measured && (RoundsResult(plan.layout) || move.kind != kStop)) {
    executor.Round();
    executor.Measure();
    CANS_ASSIGN_OR_RETURN(states, workspace.Read());
  }
  for (size_t i = 0; i < outcomes.size(); ++i) {
    outcomes[i].steps = move.progress.position.steps;
    outcomes[i].method = move.progress.position.method;
    outcomes[i].interval = start.position.interval;
    if (!measured) continue;
    outcomes[i].residual = policy.Residual(states[i]);
    if (!(*outcomes[i].residual <= options.tolerance)) outcomes[i].unconverged = 1;
  }
  return Remedy::kNone;
}

}  // namespace cans
