#include "core/polar/execute.h"

#include <algorithm>
#include <cmath>

#include "core/base/status.h"
#include "core/polar/circuit_executor.h"
#include "core/polar/converge.h"
#include "core/polar/in_lanes.h"
#include "core/schedule/circuit.h"

namespace cans {
namespace {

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
  Group(const Plan& plan, const MatrixBatch& batch, size_t first, std::span<Outcome> outcomes,
        Workspace& workspace)
      : plan_(plan),
        batch_(batch),
        first_(first),
        outcomes_(outcomes),
        workspace_(workspace),
        executor_(workspace, plan.layout, plan.costs, SumsFor(plan), *this) {}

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
    CANS_ASSIGN_OR_RETURN(const Interval interval, Begin(fixed));
    for (const Circuit& circuit : fixed.circuits) {
      CANS_RETURN_IF_ERROR(executor_.Run(circuit));
    }
    for (Outcome& outcome : outcomes_) {
      outcome.steps = fixed.steps;
      outcome.method = fixed.method;
      outcome.interval = interval;
      outcome.in_integers = executor_.in_integers();
      outcome.left_integers = fixed.integers && !outcome.in_integers;
    }
    return absl::OkStatus();
  }

  // Bounds X, and rounds it to integers if the plan and X allow. Returns the promise's interval.
  absl::StatusOr<Interval> Begin(const FixedPlan& fixed) {
    const auto normalize = [&] {
      if (fixed.gelfand) executor_.Normalize(SquaresFirst(fixed.circuits.front()));
    };
    if (fixed.integers) {
      const double blur = executor_.EnterIntegers(*fixed.integers);
      normalize();
      CANS_ASSIGN_OR_RETURN(const auto states, workspace_.Read());
      const double lower = fixed.integers->lower + blur * states.front().factor;
      if (lower <= fixed.integers->max_lower) {
        return Interval{std::max(lower, fixed.interval.lower), fixed.interval.upper};
      }
      executor_.LeaveIntegers();
    }
    normalize();
    return fixed.interval;
  }

  void HandleFailedChecks(std::span<const MatrixState> states, std::span<Remedy> remedies) const {
    for (size_t i = 0; i < states.size(); ++i) {
      if (!states[i].check_failed) continue;
      ++outcomes_[i].failed_checks;
      remedies[i] = plan_.recomputed ? Remedy::kNone : Remedy::kRecompute;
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
    if (state.zero || !outcome.status.ok()) outcome.in_integers = outcome.left_integers = false;
    outcome.scale = state.zero ? 0 : state.divisor / state.factor;
    if (outcome.zero && std::holds_alternative<AdaptivePlan>(plan_.iteration)) {
      outcome.converged = false;
      outcome.residual = std::sqrt(static_cast<double>(plan_.layout.cols));
    }
  }

  const Plan& plan_;
  const MatrixBatch& batch_;
  const size_t first_;
  const std::span<Outcome> outcomes_;
  Workspace& workspace_;
  CircuitExecutor executor_;
};

}  // namespace

std::vector<Outcome> Execute(const Plan& plan, const MatrixBatch& batch, Backend& backend,
                             ScheduleCache& cache) {
  if (batch.size() == 0) return {};
  std::vector<Outcome> outcomes(batch.size());
  std::vector<Remedy> remedies(batch.size(), Remedy::kNone);
  const auto fail = [&](const absl::Status& status, size_t first, size_t count) {
    for (Outcome& outcome : std::span(outcomes).subspan(first, count)) outcome.status = status;
  };
  const auto run = [&](Workspace& workspace, size_t first, size_t count) {
    Group group(plan, batch, first, std::span(outcomes).subspan(first, count), workspace);
    const absl::Status status = group.Run(cache, std::span(remedies).subspan(first, count));
    if (!status.ok()) fail(status, first, count);
  };
  const auto* adaptive = std::get_if<AdaptivePlan>(&plan.iteration);
  if (adaptive != nullptr && adaptive->in_lanes) {
    ExecuteInLanes(plan, batch, backend, outcomes, remedies);
  } else {
    backend.Run(plan.layout, batch.size(), run, fail);
  }

  for (const Remedy remedy : {Remedy::kF64, Remedy::kNoise, Remedy::kPolynomials,
                              Remedy::kRecompute, Remedy::kWorkspace}) {
    MatrixBatch again;
    std::vector<Outcome*> redone;
    for (size_t i = 0; i < batch.size(); ++i) {
      if (remedies[i] != remedy) continue;
      again.Add(batch.inputs[i], batch.steps[i], batch.outputs[i], batch.interrupts[i]);
      redone.push_back(&outcomes[i]);
    }
    if (redone.empty()) continue;
    std::vector<Outcome> second = Execute(WithRemedy(plan, remedy), again, backend, cache);
    for (size_t i = 0; i < second.size(); ++i) {
      second[i].flops += redone[i]->flops;
      second[i].failed_checks += redone[i]->failed_checks;
      second[i].left_integers |= redone[i]->in_integers || redone[i]->left_integers;
      if (remedy != Remedy::kF64) second[i].matmuls += redone[i]->matmuls;
      *redone[i] = std::move(second[i]);
    }
  }
  return outcomes;
}

}  // namespace cans
