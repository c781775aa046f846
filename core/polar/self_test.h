// Checks a device's arithmetic before it is trusted with work.
#pragma once

#include <vector>

#include "absl/status/statusor.h"
#include "core/backend/backend.h"

namespace cans {

// Runs each precision that `device` supports, on tall and wide batches, and compares the results
// with `reference`'s. Returns kDataLoss if they disagree.
absl::Status SelfTest(Backend& device, Backend& reference);

struct Throughput {
  Precision precision;
  int64_t side;   // Of the square matrix that was timed.
  double gflops;  // Of five quintic steps, transfers included.
};

absl::StatusOr<std::vector<Throughput>> MeasureThroughput(Backend& device);

}  // namespace cans
