// The element-wise kernels and reductions around the products. Each call only enqueues work, and
// takes dense matrices unless it says otherwise.
#pragma once

#include "core/backend/cuda/matrices.h"

namespace cans::cuda {

// weight·first + second_weight·second, unpadded. `second` need not exist.
struct ImportSource {
  DeviceMatrices first, second;
  double weight, second_weight;
};

// Scales and pads. A matrix that is not finite is flagged and becomes zeros.
cudaError_t Import(const KernelContext& context, const ImportSource& source, const Scaling& scaling,
                   DeviceMatrices out);

// Strips the padding, applies the damping, and flags results that are not finite.
cudaError_t Export(const KernelContext& context, DeviceMatrices padded, DeviceMatrices out);

// Sets the diagonal of `gram` to the squared norms of the rows of `wide`, which may be any view.
// `scratch` has a byte for each entry of `wide`, in each matrix.
cudaError_t SumRowSquares(const KernelContext& context, DeviceMatrices wide, DeviceMatrices gram,
                          void* scratch);

// Adds to the first `rows` rows and `cols` columns of each matrix that is not flagged as zero.
cudaError_t AddNoise(const KernelContext& context, DeviceMatrices matrices, int64_t rows,
                     int64_t cols, const Noise& noise);

// Brings each norm near 1 by a power of two, and updates the divisor and the zero flag.
cudaError_t ScaleToUnit(const KernelContext& context, DeviceMatrices matrices);

cudaError_t RoundTo(const KernelContext& context, DeviceMatrices matrices, DType dtype);

// Sets each mean and spread. With a root of 2 or 4, sets each factor too.
cudaError_t MeasureSpectrum(const KernelContext& context, DeviceMatrices square, int64_t order,
                            int root);

}  // namespace cans::cuda
