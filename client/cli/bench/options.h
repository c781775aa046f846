// What `cans bench` sends, and how fast.
#pragma once

#include <array>
#include <string>
#include <vector>

#include "absl/time/time.h"
#include "cans/types.h"

namespace cans::cli {

struct BenchOptions {
  enum class Operation { kOrthogonalize, kRetract, kSchedule, kPolar, kNearestRotation };
  static constexpr std::array kOperations = {"orthogonalize", "retract", "schedule", "polar",
                                             "nearest-rotation"};
  enum class Arrivals { kConstant, kPoisson };

  Operation operation = Operation::kOrthogonalize;
  std::vector<std::vector<int64_t>> shapes;
  std::string workload;
  DType dtype = DType::kBF16;
  std::vector<int> concurrency;
  std::vector<double> rates;
  Arrivals arrivals = Arrivals::kConstant;
  absl::Duration duration = absl::Seconds(10);
  absl::Duration warmup = absl::Seconds(1);
  bool csv = false;
};

}  // namespace cans::cli
