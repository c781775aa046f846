#include "core/polar/in_workspaces.h"

#include <algorithm>
#include <cmath>

#include "core/base/status.h"
#include "core/polar/circuit_executor.h"
#include "core/polar/complete.h"
#include "core/polar/converge.h"
#include "core/schedule/circuit.h"

namespace cans {
namespace {

// The matrices of a call, one by one, in the form that a workspace takes.
struct Members {
  void Add(const Matrices& stack) {
    for (int64_t i = 0; i < stack.count; ++i) {
      const Matrices one = stack.Part(i, 1);
      plans.push_back(one.plan);
      inputs.push_back(one.input);
      steps.push_back(one.step);
      outputs.push_back(one.output);
      interrupts.push_back(one.interrupt);
      hermitians.push_back(one.hermitian);
    }
  }

  std::vector<const Plan*> plans;
  std::vector<const std::byte*> inputs, steps;
  std::vector<std::byte*> outputs, hermitians;
  std::vector<const Interrupt*> interrupts;
};

Sums SumsFor(const Plan& plan) {
  if (const auto* fixed = std::get_if<FixedPlan>(&plan.iteration)) {
    return fixed->method == Method::kRational ? Sums::kCompensatedGram : Sums::kPlain;
  }
  // A rational step is steep, and multiplies the errors of its products. f64 has digits to spare.
  const auto& adaptive = std::get<AdaptivePlan>(plan.iteration);
  if (!adaptive.rational || plan.layout.precision == Precision::kF64) return Sums::kExactDiagonal;
  // A retraction is nearly always well conditioned, and takes no such step.
  return adaptive.must_measure ? Sums::kCompensatedSteps : Sums::kCompensatedOnDemand;
}

// The members of a batch that share a workspace.
class Group final : Interrupt {
 public:
  Group(const Members& batch, size_t first, std::span<Outcome> outcomes, Workspace& workspace)
      : plan_(*batch.plans[first]),
        batch_(batch),
        first_(first),
        outcomes_(outcomes),
        workspace_(workspace),
        executor_(workspace, plan_.layout, plan_.costs, SumsFor(plan_), *this) {}

  // Writes no result for a member that it gives a remedy.
  absl::Status Run(ScheduleCache& cache, std::span<Remedy> remedies) {
    CANS_RETURN_IF_ERROR(Check());
    Load();
    Remedy remedy = Remedy::kNone;
    if (const auto* fixed = std::get_if<FixedPlan>(&plan_.iteration)) {
      CANS_RETURN_IF_ERROR(RunFixed(*fixed));
    } else {
      CANS_ASSIGN_OR_RETURN(remedy, Converge(plan_, cache, workspace_, executor_, outcomes_));
    }
    for (Outcome& outcome : outcomes_) {
      outcome.matmuls = executor_.work().matmuls;
      outcome.flops = executor_.work().flops;
    }
    if (remedy != Remedy::kNone) {
      std::ranges::fill(remedies, remedy);
      CANS_ASSIGN_OR_RETURN(const auto states, workspace_.Read());
      HandleFailedChecks(states, remedies);
      return absl::OkStatus();
    }
    CANS_ASSIGN_OR_RETURN(const auto states,
                          workspace_.Download(executor_.x(), Own(batch_.outputs)));
    for (size_t i = 0; i < outcomes_.size(); ++i) {
      Record(states[i], outcomes_[i]);
      if (states[i].input_finite && states[i].pivot_failed) remedies[i] = Remedy::kPolynomials;
    }
    HandleFailedChecks(states, remedies);
    return absl::OkStatus();
  }

 private:
  template <typename T>
  std::span<const T> Own(const std::vector<T>& all) const {
    return std::span(all).subspan(first_, outcomes_.size());
  }

  absl::Status Check() const override {
    absl::Status status;
    for (const Interrupt* interrupt : Own(batch_.interrupts)) {
      if (interrupt == nullptr || (status = interrupt->Check()).ok()) return absl::OkStatus();
    }
    return status;
  }

  void Load() {
    HostMatrices source{.first = Own(batch_.inputs)};
    if (plan_.project) {
      return executor_.LoadProjected(source,
                                     {.first = Own(batch_.steps), .weight = *plan_.step_size});
    }
    if (plan_.step_size) {
      source.second = Own(batch_.steps);
      source.second_weight = *plan_.step_size;
    }
    executor_.Load(source, plan_.scaling);
  }

  absl::Status RunFixed(const FixedPlan& fixed) {
    if (fixed.gelfand) executor_.Normalize(SquaresFirst(fixed.circuits.front()));
    for (const Circuit& circuit : fixed.circuits) {
      CANS_RETURN_IF_ERROR(executor_.Run(circuit));
    }
    for (Outcome& outcome : outcomes_) {
      outcome.steps = fixed.steps;
      outcome.method = fixed.method;
      outcome.interval = fixed.interval;
    }
    return absl::OkStatus();
  }

  void HandleFailedChecks(std::span<const MatrixState> states, std::span<Remedy> remedies) const {
    for (size_t i = 0; i < states.size(); ++i) {
      if (!states[i].check_failed) continue;
      ++outcomes_[i].failed_checks;
      outcomes_[i].wrong_runs += states[i].proven_wrong ? 1 : 0;
      outcomes_[i].withheld = plan_.layout.recomputed;
      remedies[i] = plan_.layout.recomputed ? Remedy::kNone : Remedy::kRecompute;
      outcomes_[i].status = absl::UnavailableError(
          "the device's products failed their check twice, so the result is withheld; try again");
    }
  }

  void Record(const MatrixState& state, Outcome& outcome) const {
    if (!state.input_finite) {
      outcome.status = absl::InvalidArgumentError("the input is not finite");
    } else if (!state.output_finite) {
      outcome.status = absl::OutOfRangeError("the result is not finite");
    }
    outcome.precision = plan_.layout.precision;
    outcome.zero = state.zero;
    outcome.interval.lower = std::max(outcome.interval.lower, state.lower);
    if (plan_.layout.integers && !state.zero && outcome.status.ok())
      (state.in_integers ? outcome.in_integers : outcome.left_integers) = 1;
    outcome.scale = state.zero ? 0 : state.divisor / state.factor;
    if (state.zero && std::holds_alternative<AdaptivePlan>(plan_.iteration)) {
      outcome.unconverged = 1;
      outcome.residual = std::sqrt(static_cast<double>(plan_.layout.cols));
    }
  }

  const Plan& plan_;
  const Members& batch_;
  const size_t first_;
  const std::span<Outcome> outcomes_;
  Workspace& workspace_;
  CircuitExecutor executor_;
};

}  // namespace

void RunInWorkspaces(std::span<const Matrices> stacks, Backend& backend, ScheduleCache& cache,
                     Pass& pass) {
  Members members;
  std::vector<Backend::Lot> lots;
  for (const Matrices& stack : stacks) {
    if (RunsInLanes(*stack.plan) || stack.count == 0) continue;
    if (lots.empty() || stack.plan != members.plans.back()) lots.push_back({stack.plan->layout, 0});
    lots.back().count += stack.count;
    members.Add(stack);
  }
  if (lots.empty()) return;
  std::vector<Outcome> outcomes(members.plans.size());
  std::vector<Remedy> remedies(outcomes.size(), Remedy::kNone);
  const auto fail = [&](const absl::Status& status, size_t first, size_t count) {
    for (Outcome& outcome : std::span(outcomes).subspan(first, count)) outcome.status = status;
  };
  const auto run = [&](Workspace& workspace, size_t first, size_t count) {
    Group group(members, first, std::span(outcomes).subspan(first, count), workspace);
    const absl::Status status = group.Run(cache, std::span(remedies).subspan(first, count));
    if (!status.ok()) fail(status, first, count);
  };
  backend.Run(lots, run, fail);

  std::vector<Factored> factored;
  for (size_t i = 0; i < outcomes.size(); ++i) {
    const Plan* const plan = members.plans[i];
    if (plan->goal == Goal::kFactor || remedies[i] != Remedy::kNone || !outcomes[i].status.ok())
      continue;
    factored.push_back({{plan, 1, members.inputs[i], members.outputs[i], nullptr,
                         members.interrupts[i], members.hermitians[i]},
                        outcomes[i]});
  }
  if (!factored.empty()) Complete(factored, *backend.info().host);

  size_t member = 0;
  for (size_t stack = 0; stack < stacks.size(); ++stack) {
    if (RunsInLanes(*stacks[stack].plan)) continue;
    for (int64_t i = 0; i < stacks[stack].count; ++i, ++member) {
      Outcome& outcome = outcomes[member];
      if (remedies[member] != Remedy::kNone) {
        pass.retries.push_back({stack, i, remedies[member], outcome});
        continue;
      }
      outcome.done_by[static_cast<size_t>(outcome.method)] = outcome.status.ok();
      Add(outcome, pass.outcomes[stack]);
    }
  }
}

}  // namespace cans
