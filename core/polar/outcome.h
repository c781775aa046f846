// What became of one matrix, or of several.
#pragma once

#include <array>
#include <optional>

#include "absl/status/status.h"
#include "cans/types.h"

namespace cans {

// For several matrices, a count is their sum, and any other figure is the worst of them.
struct Outcome {
  // kInvalidArgument: the input is not finite. kOutOfRange: the result is not.
  // kUnavailable: the device is lost, or the matrix failed its check twice.
  absl::Status status;
  int steps = 0;
  Method method = Method::kPolynomial;  // Of the matrix that took the most products.
  int matmuls = 0;
  double scale = 0;
  Interval interval;
  std::optional<double> residual;
  Precision precision = Precision::kAuto;

  double flops = 0;
  int64_t failed_checks = 0;  // Runs in which a product failed its check,
  int64_t wrong_runs = 0;     // and those among them that no rounding can explain.
  int64_t withheld = 0;       // Matrices that failed it twice.
  int64_t unconverged = 0;
  int64_t zero = 0;
  int64_t in_integers = 0;              // Both long products were in 16-bit integers.
  int64_t left_integers = 0;            // They were planned so, but the matrix needed f32.
  std::array<int64_t, 5> done_by = {};  // The matrices that have a result, by their Method.
};

// The order in which parts are added changes nothing, but for which error is kept.
void Add(const Outcome& part, Outcome& whole);

}  // namespace cans
