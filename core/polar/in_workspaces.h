// Runs the matrices that are not for the lanes, through Backend::Run.
#pragma once

#include "core/polar/matrices.h"

namespace cans {

void RunInWorkspaces(std::span<const Matrices> stacks, Backend& backend, ScheduleCache& cache,
                     Pass& pass);

}  // namespace cans
