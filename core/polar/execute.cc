#include "core/polar/execute.h"

#include <algorithm>
#include <cmath>

#include "core/base/status.h"
#include "core/polar/adaptive.h"
#include "core/polar/iteration.h"

namespace cans {
namespace {

// The members of a batch that share a workspace.
class Group {
 public:
  Group(const Plan& plan, const MatrixBatch& batch, size_t first, std::span<Outcome> outcomes,
        Workspace& workspace, const BackendTraits& traits)
      : plan_(plan),
        batch_(batch),
        first_(first),
        outcomes_(outcomes),
        workspace_(workspace),
        iteration_(workspace, ProductCosts(plan.layout, traits.triangular),
                   std::holds_alternative<AdaptivePlan>(plan.iteration)) {}

  // Returns false, having written nothing, if the group must be run again in f64.
  absl::StatusOr<bool> Run(ScheduleCache& cache) {
    if (Cancelled()) return absl::CancelledError("the job was cancelled");
    Load();
    if (const auto* fixed = std::get_if<FixedPlan>(&plan_.iteration)) {
      CANS_RETURN_IF_ERROR(RunFixed(*fixed));
    } else {
      CANS_ASSIGN_OR_RETURN(const bool done, Converge(
                                                 plan_, cache, workspace_, iteration_,
                                                 [this] { return Cancelled(); }, outcomes_));
      if (!done) return false;
    }
    CANS_ASSIGN_OR_RETURN(const auto states,
                          workspace_.Download(iteration_.x(), Own(batch_.outputs)));
    for (size_t i = 0; i < outcomes_.size(); ++i) Record(states[i], outcomes_[i]);
    return true;
  }

 private:
  template <typename T>
  std::span<const T> Own(const std::vector<T>& all) const {
    return std::span(all).subspan(first_, outcomes_.size());
  }

  bool Cancelled() const {
    return std::ranges::all_of(Own(batch_.cancels), [](const std::atomic<bool>* cancel) {
      return cancel != nullptr && cancel->load();
    });
  }

  void Load() {
    HostMatrices source{.first = Own(batch_.inputs)};
    if (plan_.project) {
      return iteration_.LoadProjected(source,
                                      {.first = Own(batch_.steps), .weight = *plan_.step_size});
    }
    if (plan_.step_size) {
      source.second = Own(batch_.steps);
      source.second_weight = *plan_.step_size;
    }
    iteration_.Load(source, plan_.scaling);
  }

  absl::Status RunFixed(const FixedPlan& fixed) {
    if (fixed.gelfand) iteration_.Normalize(Degree(fixed.steps.front()) > 3);
    std::span<const OddPolynomial> left = fixed.steps;
    for (const int length : fixed.segments) {
      if (Cancelled()) return absl::CancelledError("the job was cancelled");
      iteration_.Apply(left.first(length));
      left = left.subspan(length);
    }
    for (Outcome& outcome : outcomes_) outcome.interval = fixed.interval;
    return absl::OkStatus();
  }

  void Record(const MatrixState& state, Outcome& outcome) const {
    if (!state.input_finite) {
      outcome.status = absl::InvalidArgumentError("the input is not finite");
    } else if (!state.output_finite) {
      outcome.status = absl::OutOfRangeError("the result is not finite");
    }
    outcome.steps = iteration_.steps();
    outcome.matmuls = iteration_.matmuls();
    outcome.flops = iteration_.flops();
    outcome.precision = plan_.layout.precision;
    // With projection the flag speaks of the point, and a zero point still has its step.
    outcome.zero = state.zero && !plan_.project;
    outcome.scale = outcome.zero || state.factor == 0 ? 0 : state.divisor / state.factor;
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
  Iteration iteration_;
};

}  // namespace

std::vector<Outcome> Execute(const Plan& plan, const MatrixBatch& batch, Backend& backend,
                             ScheduleCache& cache) {
  if (batch.size() == 0) return {};
  std::vector<Outcome> outcomes(batch.size());
  std::vector<char> escalate(batch.size(), 0);
  const auto fail = [&](const absl::Status& status, size_t first, size_t count) {
    for (Outcome& outcome : std::span(outcomes).subspan(first, count)) outcome.status = status;
  };
  const auto run = [&](Workspace& workspace, size_t first, size_t count) {
    Group group(plan, batch, first, std::span(outcomes).subspan(first, count), workspace,
                backend.info().traits);
    const absl::StatusOr<bool> done = group.Run(cache);
    if (!done.ok()) return fail(done.status(), first, count);
    if (!*done) std::ranges::fill(std::span(escalate).subspan(first, count), 1);
  };
  backend.Run(plan.layout, batch.size(), run, fail);

  MatrixBatch again;
  for (size_t i = 0; i < batch.size(); ++i) {
    if (escalate[i] != 0)
      again.Add(batch.inputs[i], batch.steps[i], batch.outputs[i], batch.cancels[i]);
  }
  if (again.size() > 0) {
    const std::vector<Outcome> second = Execute(Escalated(plan), again, backend, cache);
    for (size_t i = 0, next = 0; i < batch.size(); ++i) {
      if (escalate[i] != 0) outcomes[i] = second[next++];
    }
  }
  return outcomes;
}

}  // namespace cans
