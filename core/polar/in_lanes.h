// Runs an adaptive plan on tiny matrices, through Backend::RunInLanes.
#pragma once

#include "core/polar/execute.h"

namespace cans {

// Sets each matrix's outcome, or else its remedy.
void ExecuteInLanes(const Plan& plan, const MatrixBatch& batch, Backend& backend,
                    std::span<Outcome> outcomes, std::span<Remedy> remedies);

}  // namespace cans
