// Sums up the outcomes of a tensor's matrices, as one report or one error.
#pragma once

#include <span>

#include "core/polar/outcome.h"
#include "core/polar/plan.h"

namespace cans {

// The report for a tensor without matrices. Add each outcome to it.
Report EmptyReport(const Plan& plan);

void AddOutcome(const Outcome& outcome, Report& report);

// Says where a failed tensor's NaN and Inf are, if they are the cause. `step` may be null.
absl::Status ExplainFailure(const absl::Status& status, DType dtype, std::span<const int64_t> shape,
                            const std::byte* input, const std::byte* step);

}  // namespace cans
