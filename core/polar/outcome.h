// What became of one matrix.
#pragma once

#include <optional>

#include "absl/status/status.h"
#include "cans/types.h"

namespace cans {

struct Outcome {
  // kInvalidArgument: the input is not finite. kOutOfRange: the result is not.
  // kUnavailable: the device is lost, or the matrix failed its check twice.
  absl::Status status;
  int steps = 0;
  Method method = Method::kPolynomial;
  int matmuls = 0;
  double flops = 0;
  int failed_checks = 0;  // Runs in which a product failed its check.
  double scale = 0;
  Interval interval;
  std::optional<double> residual;
  bool converged = true;
  bool zero = false;
  bool in_integers = false;    // Both long products were in 16-bit integers.
  bool left_integers = false;  // They were planned so, but the matrix needed f32.
  Precision precision = Precision::kAuto;
};

}  // namespace cans
