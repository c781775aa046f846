#include "core/polar/in_lanes.h"

#include "core/polar/exact_policy.h"
#include "core/schedule/precision.h"

namespace cans {
namespace {

LaneOptions LaneOptionsOf(const Plan& plan) {
  // A last step is cheap here, so it aims well under the tolerance.
  constexpr double kBelowTolerance = 8;
  const auto& adaptive = std::get<AdaptivePlan>(plan.iteration);
  const double roundoff = LimitsOf(plan.layout.precision).roundoff;
  return {.tolerance = adaptive.tolerance,
          .target = TargetResidual(plan) / kBelowTolerance,
          .max_condition = adaptive.may_escalate ? kMaxConditionInF32 : 0,
          .noise = adaptive.perturbations > 0 ? kPerturbation * roundoff : 0,
          .seed = adaptive.perturbations};
}

Remedy RemedyFor(LaneResult::Verdict verdict, const AdaptivePlan& adaptive) {
  using enum LaneResult::Verdict;
  if (verdict == kConverged) return Remedy::kNone;
  if (verdict == kIllConditioned) return Remedy::kF64;
  return verdict == kSingular && adaptive.perturbations == 0 ? Remedy::kNoise : Remedy::kWorkspace;
}

}  // namespace

void ExecuteInLanes(const Plan& plan, const MatrixBatch& batch, Backend& backend,
                    std::span<Outcome> outcomes, std::span<Remedy> remedies) {
  std::vector<LaneResult> results(batch.size());
  backend.RunInLanes(plan.layout, LaneOptionsOf(plan),
                     {batch.inputs.data(), batch.outputs.data(), results.data(), batch.size()});
  for (size_t i = 0; i < results.size(); ++i) {
    const LaneResult& result = results[i];
    Outcome& outcome = outcomes[i];
    remedies[i] = RemedyFor(result.verdict, std::get<AdaptivePlan>(plan.iteration));
    outcome.steps = result.steps;
    outcome.matmuls = 2 * result.steps + 1;
    outcome.flops = (result.steps + 1) * plan.costs.gram + result.steps * plan.costs.apply;
    outcome.scale = result.scale;
    outcome.interval = {result.lower, 1};
    outcome.residual = result.residual;
    outcome.precision = plan.layout.precision;
  }
}

}  // namespace cans
