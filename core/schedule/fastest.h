// Chooses the cheapest method that keeps a polynomial schedule's promise.
#pragma once

#include "cans/types.h"
#include "core/schedule/cache.h"
#include "core/schedule/cost.h"

namespace cans {

// Returns `polynomial`, or a schedule that costs less, with the same upper end and precision, a
// lower end that is no larger, and an error of at most `delta`. With `widen`, its lower end is as
// small as that work allows.
Schedule Fastest(Schedule polynomial, double delta, bool widen, const OperationCosts& costs,
                 ScheduleCache& cache);

}  // namespace cans
