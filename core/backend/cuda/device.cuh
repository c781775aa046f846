// How kernels are launched, and how they reach memory.
//
// Every kernel is a functor of (matrix, index), with no shared memory and no barrier, so that the
// simulator in the tests runs these same bodies.
#pragma once

#include <cuda_runtime.h>

#include <algorithm>

#include "core/backend/cuda/matrices.h"

// The simulator defines it, to count the bytes that kernels move.
#ifndef CANS_ON_ACCESS
#define CANS_ON_ACCESS(bytes)
#endif

#define CANS_CUDA_TRY(call)                                                   \
  do {                                                                        \
    if (const cudaError_t error = (call); error != cudaSuccess) return error; \
  } while (false)

namespace cans::cuda {

template <typename Body>
__global__ void ForEachKernel(Body body, int64_t size) {
  const int64_t stride = static_cast<int64_t>(gridDim.x) * blockDim.x;
  for (int64_t i = static_cast<int64_t>(blockIdx.x) * blockDim.x + threadIdx.x; i < size;
       i += stride) {
    body(blockIdx.y, i);
  }
}

// Runs body(matrix, index) for each matrix and each index below `size`.
template <typename Body>
cudaError_t ForEach(const KernelContext& context, int64_t size, Body body) {
  const int64_t threads = size < 256 ? 32 : 256;
  cudaLaunchConfig_t config = {};
  config.gridDim = dim3(std::min<int64_t>((size + threads - 1) / threads, 4096), context.count);
  config.blockDim = dim3(threads);
  config.stream = context.stream;
  return cudaLaunchKernelEx(&config, ForEachKernel<Body>, body, size);
}

// `at` is from DeviceMatrices::At. In a dense matrix it may be any index below the size.
template <typename Real>
CANS_INLINE Real Load(const DeviceMatrices& m, int64_t matrix, int64_t at) {
  CANS_ON_ACCESS(SizeOf(m.dtype));
  at += matrix * m.matrix_step;
  if (m.dtype == DType::kBF16) return Widen(static_cast<const BF16*>(m.data)[at]);
  if (m.dtype == DType::kF16) return Widen(static_cast<const F16*>(m.data)[at]);
  if (m.dtype == DType::kF32) return static_cast<const float*>(m.data)[at];
  return static_cast<Real>(static_cast<const double*>(m.data)[at]);
}

// Returns the value as it was rounded.
template <typename Real>
CANS_INLINE Real Store(const DeviceMatrices& m, int64_t matrix, int64_t at, Real value) {
  CANS_ON_ACCESS(SizeOf(m.dtype));
  at += matrix * m.matrix_step;
  if (m.dtype == DType::kBF16) return Widen(static_cast<BF16*>(m.data)[at] = Narrow<BF16>(value));
  if (m.dtype == DType::kF16) return Widen(static_cast<F16*>(m.data)[at] = Narrow<F16>(value));
  if (m.dtype == DType::kF32) return static_cast<float*>(m.data)[at] = Narrow<float>(value);
  static_cast<double*>(m.data)[at] = value;
  return value;
}

CANS_INLINE bool IsFinite(double value) { return value * 0 == 0; }

// Divides each row among `shares` threads, so that neighbouring threads read neighbouring entries.
struct RowShares {
  struct Part {
    int64_t row, share;
  };

  CANS_INLINE int64_t size() const { return rows * shares; }
  CANS_INLINE Part operator[](int64_t index) const {
    return rows_are_contiguous ? Part{index / shares, index % shares}
                               : Part{index % rows, index / rows};
  }

  int64_t rows, shares;
  bool rows_are_contiguous;
};

}  // namespace cans::cuda
