// Matrices in 8 bits, as `compress` sends them. The proto file gives the format.
#pragma once

#include "absl/status/statusor.h"
#include "cans/types.h"
#include "core/base/constants.h"
#include "core/base/shape.h"

namespace cans::wire {

inline constexpr size_t kBlockBytes = 2 + kBlockValues;

enum class Rounding {
  kNearest,
  // Up or down by a fixed pseudo-random sequence. Errors that are alike would add up along one
  // direction, and move a singular value by up to 0.009·√n.
  kScattered,
};

size_t PackedBytes(const MatrixStack& stack);

// Refuses a type whose range the scales lack.
absl::Status CheckPackable(DType dtype);

// A block that holds NaN or Inf gets NaN for its scale.
void Pack(DType dtype, const MatrixStack& stack, const std::byte* values, Rounding rounding,
          std::byte* blocks);

// Returns a bound on the 2-norm of what rounding to nearest can have done to any one matrix.
// Refuses a malformed block.
absl::StatusOr<double> Unpack(DType dtype, const MatrixStack& stack, const std::byte* blocks,
                              std::byte* values);

// Makes a budget report true of the matrix that was packed, and of the result once it is.
void AllowForPacking(double upload_error, Report& report);

}  // namespace cans::wire
