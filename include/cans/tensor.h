// A dense row-major tensor in host memory.
#pragma once

#include <cstddef>
#include <cstdint>
#include <limits>
#include <memory>
#include <span>
#include <vector>

#include "absl/status/statusor.h"
#include "cans/types.h"

namespace cans {

// The last two dimensions are a matrix, and those before them a batch of independent matrices.
// Copies share their elements, which must not change while a call that was given them is running.
class Tensor {
 public:
  // An f32 matrix of 0 × 0.
  Tensor() = default;

  // The elements are not initialized.
  static absl::StatusOr<Tensor> Allocate(DType dtype, std::vector<int64_t> shape);

  // Copies `bytes`, whose size must match the shape.
  static absl::StatusOr<Tensor> Copy(DType dtype, std::vector<int64_t> shape,
                                     std::span<const std::byte> bytes);

  // Shares `data`, which must hold the whole shape, aligned to its element type.
  static absl::StatusOr<Tensor> Share(DType dtype, std::vector<int64_t> shape,
                                      std::shared_ptr<std::byte> data);

  DType dtype() const { return dtype_; }
  const std::vector<int64_t>& shape() const { return shape_; }
  std::span<std::byte> bytes() { return {data_.get(), size_}; }
  std::span<const std::byte> bytes() const { return {data_.get(), size_}; }

  // `T` is the element's type, or holds its bits. Any other ends the program with a message.
  template <typename T>
  std::span<const T> elements() const {
    using Limits = std::numeric_limits<T>;
    CheckElement(sizeof(T), Limits::is_integer ? 0 : Limits::digits);
    return {reinterpret_cast<const T*>(data_.get()), size_ / sizeof(T)};
  }

 private:
  // Zero digits: it is no floating-point type.
  void CheckElement(size_t size, int digits) const;

  DType dtype_ = DType::kF32;
  std::vector<int64_t> shape_ = {0, 0};
  std::shared_ptr<std::byte> data_;
  size_t size_ = 0;
};

struct Result {
  Tensor tensor;
  Report report;  // In exact mode and for a retraction, check `converged`.
};

// Its `tensor` is U.
struct Decomposition : Result {
  Tensor hermitian;  // H, which is symmetric and positive semidefinite.
};

}  // namespace cans
