// The element-wise kernels and reductions around the cuBLAS products. Each call only enqueues work.
#pragma once

#include <cuda_runtime_api.h>

#include <cstdint>

#include "cans/types.h"
#include "core/backend/state.h"

namespace cans::cuda {

// Row-major matrices in device memory, back to back, each `rows` × `cols`.
struct DeviceMatrices {
  void* data = nullptr;
  DType dtype = DType::kF32;
  int64_t rows = 0;
  int64_t cols = 0;
};

inline constexpr int64_t kMaxPartials = 1 << 14;
inline constexpr size_t kReduceScratchBytes = 1 << 16;

// What every kernel needs. All pointers are to device memory.
struct KernelContext {
  cudaStream_t stream;
  int count;                // Matrices in the batch.
  int partials_each;        // Threads that share one matrix's reduction.
  MatrixState* states;      // [count]
  Multiplier* multipliers;  // [count]
  double* partials;         // [count × partials_each]
  double* totals;           // [count]
  int* offsets;             // [count + 1]
  void* reduce_scratch;     // kReduceScratchBytes
};

// weight·first + second_weight·second, unpadded. `second.data` may be null.
struct ImportSource {
  DeviceMatrices first, second;
  double weight, second_weight;
};

// out = alpha·value + beta·addend + identity·I. `addend.data` may be null.
struct Epilogue {
  DeviceMatrices value, addend, out;
  Coefficient alpha, beta;
  double identity;
  int64_t order;  // Of the identity.
};

// Call first: it sets up the states and offsets.
cudaError_t Reset(const KernelContext& context);

// Scales and pads. A matrix that is not finite is flagged and becomes zeros.
cudaError_t Import(const KernelContext& context, const ImportSource& source, const Scaling& scaling,
                   DeviceMatrices out);

// Strips the padding, applies the damping, and flags results that are not finite.
cudaError_t Export(const KernelContext& context, DeviceMatrices padded, DeviceMatrices out);

cudaError_t Finish(const KernelContext& context, const Epilogue& epilogue);

// Sets the diagonal of `gram` from the columns of `tall`, or from its rows if it is stored wide.
cudaError_t SumColumnSquares(const KernelContext& context, DeviceMatrices tall, bool wide,
                             DeviceMatrices gram);

// Adds to the first `rows` rows and `cols` columns of each matrix that is not flagged as zero.
cudaError_t AddNoise(const KernelContext& context, DeviceMatrices matrices, int64_t rows,
                     int64_t cols, const Noise& noise);

// Brings each largest magnitude near 1 by a power of two, and updates the divisor and zero flag.
cudaError_t ScaleToUnit(const KernelContext& context, DeviceMatrices matrices);

cudaError_t RoundTo(const KernelContext& context, DeviceMatrices matrices, DType dtype);

// Sets each mean and spread. With a root of 2 or 4, sets each factor too.
cudaError_t MeasureSpectrum(const KernelContext& context, DeviceMatrices square, int64_t order,
                            int root);

}  // namespace cans::cuda
