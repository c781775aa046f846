// The bench command: runs each level of load, and prints a table, JSON or CSV.
#pragma once

#include "client/cli/arguments.h"

namespace cans::cli {

// Fails, after printing, if a result was wrong or no request succeeded.
absl::StatusOr<int> RunBench(const Arguments& arguments);

}  // namespace cans::cli
