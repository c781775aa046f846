// Turns a tensor's outcome into its report or its error.
#pragma once

#include <span>

#include "core/polar/outcome.h"
#include "core/polar/plan.h"

namespace cans {

// It lacks what only the caller knows: the backend, the batch's size and the times.
Report ReportOf(const Plan& plan, const Outcome& outcome);

// Says where a failed tensor's NaN and Inf are, if they are the cause. `step` may be null.
absl::Status ExplainFailure(const absl::Status& status, DType dtype, std::span<const int64_t> shape,
                            const std::byte* input, const std::byte* step);

}  // namespace cans
