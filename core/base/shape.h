// A tensor's shape, read as a stack of matrices. Header only.
#pragma once

#include <cstdint>
#include <span>

#include "absl/strings/str_join.h"
#include "cans/tensor.h"
#include "core/base/status.h"

namespace cans {

inline constexpr int kMaxRank = 8;

// The size of a tensor of any rank. Refuses negative dimensions and sizes that could overflow.
inline absl::StatusOr<size_t> TensorBytes(size_t element_size, std::span<const int64_t> shape) {
  constexpr int64_t kMaxElements = int64_t{1} << 48;
  int64_t elements = 1;  // Without the zeros, so that no partial product can overflow either.
  bool empty = false;
  for (const int64_t dimension : shape) {
    if (dimension < 0) return Invalid("shape [", absl::StrJoin(shape, ", "), "] is negative");
    if (dimension > kMaxElements / elements) {
      return Invalid("shape [", absl::StrJoin(shape, ", "), "] is too large: over 2^48 elements");
    }
    empty |= dimension == 0;
    if (dimension > 0) elements *= dimension;
  }
  return empty ? 0 : static_cast<size_t>(elements) * element_size;
}

inline absl::Status CheckTensorBytes(DType dtype, std::span<const int64_t> shape, size_t actual) {
  CANS_ASSIGN_OR_RETURN(const size_t expected, TensorBytes(SizeOf(dtype), shape));
  if (actual == expected) return absl::OkStatus();
  return Invalid(Name(dtype), " [", absl::StrJoin(shape, ", "), "] needs ", expected,
                 " bytes, but has ", actual);
}

// A retraction's step must match its point.
inline absl::Status CheckStepMatches(const Tensor& point, const Tensor& step) {
  if (point.dtype() == step.dtype() && point.shape() == step.shape()) return absl::OkStatus();
  return Invalid("the point is ", Name(point.dtype()), " [", absl::StrJoin(point.shape(), ", "),
                 "] but the step is ", Name(step.dtype()), " [", absl::StrJoin(step.shape(), ", "),
                 "]; they must match");
}

// That of H. Requires two dimensions or more.
inline std::vector<int64_t> HermitianShape(std::span<const int64_t> shape, Side side) {
  std::vector<int64_t> square(shape.begin(), shape.end());
  square.back() = square[square.size() - 2] = shape[shape.size() - (side == Side::kLeft ? 2 : 1)];
  return square;
}

struct MatrixStack {
  int64_t count = 0;  // Zero for a tensor without elements.
  int64_t rows = 0;
  int64_t cols = 0;
  size_t matrix_bytes = 0;

  size_t bytes() const { return static_cast<size_t>(count) * matrix_bytes; }
};

inline absl::StatusOr<MatrixStack> AsMatrices(DType dtype, std::span<const int64_t> shape) {
  if (shape.size() < 2 || shape.size() > kMaxRank) {
    return Invalid("the tensor has ", shape.size(), " dimensions; send 2 to ", kMaxRank);
  }
  CANS_ASSIGN_OR_RETURN(const size_t bytes, TensorBytes(SizeOf(dtype), shape));
  MatrixStack stack{.rows = shape[shape.size() - 2], .cols = shape.back()};
  stack.matrix_bytes = static_cast<size_t>(stack.rows * stack.cols) * SizeOf(dtype);
  stack.count = bytes == 0 ? 0 : static_cast<int64_t>(bytes / stack.matrix_bytes);
  return stack;
}

}  // namespace cans
