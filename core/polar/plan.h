// Turns a request into a plan: checks it, and picks its precision, method and circuits.
#pragma once

#include <memory>
#include <optional>
#include <variant>
#include <vector>

#include "absl/status/statusor.h"
#include "cans/types.h"
#include "core/backend/backend.h"
#include "core/schedule/cache.h"
#include "core/schedule/cost.h"

namespace cans {

struct Request {
  using Options = std::variant<OrthogonalizeOptions, RetractOptions, Goal>;

  DType dtype = DType::kF32;
  int64_t rows = 0;
  int64_t cols = 0;
  Options options;
  bool has_step = false;  // A retraction whose step is apart from its point.
};

// Budget and custom modes: the same circuits whatever the data.
struct FixedPlan {
  std::vector<Circuit> circuits;
  int steps = 0;  // More than the circuits, if they are in the Gram form.
  Method method = Method::kPolynomial;
  bool gelfand = false;
  Interval interval;
  std::optional<double> delta;
  std::shared_ptr<const FixedPlan> polynomial;  // With rational steps: see Remedy.
};

// Exact mode and retraction: steps until the tolerance is met.
struct AdaptivePlan {
  double tolerance = 0;
  double rounding_residual = 0;  // The least tolerance in the plan's precision.
  double lower_hint = 0;         // The caller's idea of the smallest singular value, or zero.
  std::optional<int> degree;
  bool gram_form = false;
  bool rational = false;  // Rational steps are taken where they are cheaper.
  int perturbations = 0;  // Times that the input has proved singular. Seeds the noise added to it.
  bool must_measure = true;   // False: a bound on a well-conditioned input may stand in.
  bool may_escalate = false;  // An ill-conditioned input is run again in f64.
  bool in_lanes = false;      // See core/backend/lanes.h.
  bool closed_form = false;   // In lanes, without an iteration.
};

// Depends on the request and the backend's traits alone: never on batch size or load.
struct Plan {
  Layout layout;
  OperationCosts costs;
  Scaling scaling;
  std::optional<double> step_size;  // Set if there is a second operand.
  bool project = false;
  std::variant<FixedPlan, AdaptivePlan> iteration;
  Goal goal = Goal::kFactor;
  Layout completion;  // For any other goal, outside the lanes: XᵀX has the shape of H.
};

absl::StatusOr<Plan> MakePlan(const Request& request, const BackendTraits& traits,
                              ScheduleCache& cache);

// Why a matrix must be run again from its input.
enum class Remedy : char {
  kNone,
  kF64,          // See AdaptivePlan::may_escalate.
  kNoise,        // It is singular.
  kPolynomials,  // A pivot failed.
  kRecompute,    // A product failed its check.
  kWorkspace,    // It is too unusual for the lanes.
  kIteration,    // The closed form is in doubt.
};

// The plan for that run. Only kF64 makes the workspace larger.
Plan WithRemedy(Plan plan, Remedy remedy);

inline bool RunsInLanes(const Plan& plan) {
  const auto* adaptive = std::get_if<AdaptivePlan>(&plan.iteration);
  return adaptive != nullptr && adaptive->in_lanes;
}

// Whether the result's type is coarser than the precision.
bool RoundsResult(const Layout& layout);

// The most that running so many matrices of `plan` takes from the host's buffer pool.
size_t WorkspaceBytes(const Plan& plan, const Backend& backend, size_t count = SIZE_MAX);

// The smallest ‖UᵀU − I‖_F that can be promised for a result held in `precision`.
double ToleranceFloor(Precision precision, int64_t rows, int64_t cols);

}  // namespace cans
