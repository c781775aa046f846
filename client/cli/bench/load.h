// The two ways to offer load. Each returns within the warm-up, the duration and one timeout.
#pragma once

#include "client/cli/bench/recorder.h"
#include "client/cli/endpoint.h"

namespace cans::cli {

// Each client sends its next request when its last is answered.
absl::StatusOr<Summary> RunClosedLoop(const Arguments& arguments, const Endpoint& endpoint,
                                      const Workload& workload, int clients);

// Requests are sent on a timetable, answered or not. Latency counts from the timetable, so a server
// that stalls cannot hide the requests that it held back.
absl::StatusOr<Summary> RunOpenLoop(const Arguments& arguments, const Endpoint& endpoint,
                                    const Workload& workload, double rate);

}  // namespace cans::cli
