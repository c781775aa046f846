// What one matrix asks of its crew, timed on one thread.
#pragma once

#include <vector>

#include "core/polar/plan.h"

namespace cans::bench {

// Seconds of the owner's own work, and then of each task of a loop. The last has no tasks.
struct Stretch {
  double serial;
  std::vector<double> tasks;
};
using Trace = std::vector<Stretch>;

// For a Gaussian matrix, with its loops cut for that many threads. Each time is the least of three.
Trace Record(const Plan& plan, int crew_size, ScheduleCache& cache);

}  // namespace cans::bench
