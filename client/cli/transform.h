// The orthogonalize and retract commands: a file in, a file out.
#pragma once

#include "client/cli/arguments.h"

namespace cans::cli {

// Returns the exit status. Writes nothing unless every tensor succeeds.
absl::StatusOr<int> RunTransform(const Arguments& arguments);

}  // namespace cans::cli
