// Exact mode: chooses steps from what the Gram matrix shows, until the residual is small enough.
#pragma once

#include <span>

#include "absl/functional/function_ref.h"
#include "core/polar/iteration.h"
#include "core/polar/outcome.h"
#include "core/polar/plan.h"

namespace cans {

// Iterates on a loaded batch, and sets each outcome's interval, residual and convergence. Returns
// false if the plan may escalate and the input needs it.
//
// The upper end of the interval is always a true bound, so no step can diverge or flip a sign. The
// lower end is an estimate. When the residual contradicts it, the iteration starts again from a
// lower one, keeping the progress made. A batch follows its worst member.
absl::StatusOr<bool> Converge(const Plan& plan, ScheduleCache& cache, Workspace& workspace,
                              Iteration& iteration, absl::FunctionRef<bool()> cancelled,
                              std::span<Outcome> outcomes);

}  // namespace cans
