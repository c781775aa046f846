// Exact mode and retraction: measures a batch, and makes the moves that ExactPolicy decides on.
#pragma once

#include <span>

#include "core/polar/circuit_executor.h"
#include "core/polar/outcome.h"
#include "core/polar/plan.h"

namespace cans {

// Iterates on a loaded batch, and sets each outcome's steps, method, interval, residual and
// convergence. Returns a remedy if the batch must be run again.
absl::StatusOr<Remedy> Converge(const Plan& plan, ScheduleCache& cache, Workspace& workspace,
                                CircuitExecutor& executor, std::span<Outcome> outcomes);

}  // namespace cans
