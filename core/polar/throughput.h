// Times a device in each precision, for `cansd --self-test`.
#pragma once

#include <vector>

#include "absl/status/statusor.h"
#include "core/backend/backend.h"

namespace cans {

struct Throughput {
  Precision precision;
  int64_t side;   // Of the square matrix that was timed.
  double gflops;  // Of five quintic steps, transfers included.
};

absl::StatusOr<std::vector<Throughput>> MeasureThroughput(Backend& device);

}  // namespace cans
