// Runs plans on stacks of matrices.
#pragma once

#include <vector>

#include "core/polar/matrices.h"
#include "core/polar/outcome.h"

namespace cans {

// Hands all the matrices to the backend at once, and returns one outcome for each stack. One
// matrix's failure leaves the others alone. Neighbours with the same plan object run as a batch.
std::vector<Outcome> Execute(std::span<const Matrices> stacks, Backend& backend,
                             ScheduleCache& cache);

}  // namespace cans
