// Checks callers' schedule queries and answers them from the cache.
#pragma once

#include "absl/status/statusor.h"
#include "cans/types.h"
#include "core/schedule/cache.h"

namespace cans {

absl::Status CheckSteps(int64_t steps);

// Refuses the methods that only reports name.
absl::Status CheckRequestable(Method method);

absl::StatusOr<Schedule> FindSchedule(const ScheduleQuery& query, ScheduleCache& cache);

}  // namespace cans
