// Strided batched products, through cuBLASLt. Unlike plain cuBLAS, it takes an addend apart from
// the result, so that none has to be copied first.
#pragma once

#include "absl/status/statusor.h"
#include "core/backend/cuda/matrices.h"
#include "core/backend/cuda/runtime.h"

namespace cans::cuda {

// out = alpha·left·right + beta·addend. An addend need not exist. If it does, it has the type and
// the steps of `out`, and may be `out`.
struct Product {
  DeviceMatrices left, right, addend, out;
  double alpha = 1, beta = 0;
};

// Enqueues the product as a kernel of our own, which is far slower than any of cuBLAS's.
cudaError_t MultiplyPlainly(const KernelContext& context, const Product& product);

// For one stream, with its device current.
class Blas {
 public:
  // Without `split_sums`, cuBLAS is asked for kernels that do not split a sum among thread blocks.
  static absl::StatusOr<Blas> Create(bool split_sums);

  // Enqueues one call. Sums are kept in at least f32. If cuBLAS offers no algorithm that does so,
  // the product is a plain one.
  absl::Status Multiply(const KernelContext& context, Precision precision, Product product) const;

 private:
  BlasHandle handle_;
  DeviceMemory workspace_;
  bool split_sums_ = true;
};

}  // namespace cans::cuda
