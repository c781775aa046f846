// Runs the tiny matrices, whose plans are for the lanes.
#pragma once

#include "core/polar/matrices.h"

namespace cans {

void RunInLanes(std::span<const Matrices> stacks, Backend& backend, Pass& pass);

}  // namespace cans
