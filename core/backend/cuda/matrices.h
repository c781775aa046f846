// A view of a batch's matrices in device memory, and what every kernel needs besides.
#pragma once

#include <cuda_runtime_api.h>

#include <cstdint>

#include "cans/types.h"
#include "core/backend/state.h"

namespace cans::cuda {

// One rows × cols matrix for each member of the batch. Steps are in elements, and one of the first
// two is 1. Owns nothing.
struct DeviceMatrices {
  // Row-major, and back to back.
  static DeviceMatrices Dense(void* data, DType dtype, int64_t rows, int64_t cols) {
    return {data, dtype, rows, cols, cols, 1, rows * cols};
  }

  DeviceMatrices Transposed() const {
    return {data, dtype, cols, rows, col_step, row_step, matrix_step};
  }

  DeviceMatrices Block(int64_t row, int64_t col, int64_t height, int64_t width) const {
    char* const corner = static_cast<char*>(data) + At(row, col) * SizeOf(dtype);
    return {corner, dtype, height, width, row_step, col_step, matrix_step};
  }

  CANS_INLINE int64_t At(int64_t row, int64_t col) const { return row * row_step + col * col_step; }
  CANS_INLINE int64_t size() const { return rows * cols; }
  CANS_INLINE bool exists() const { return data != nullptr; }

  void* data = nullptr;
  DType dtype = DType::kF32;
  int64_t rows = 0, cols = 0;
  int64_t row_step = 0, col_step = 0, matrix_step = 0;
};

// A reduction takes three sums at once.
struct Totals {
  double of[3];
};

// The sums that one thread of a reduction's next level adds up.
inline constexpr int64_t kFanIn = 64;

// All pointers are to device memory.
struct KernelContext {
  cudaStream_t stream;
  int count;                // Matrices in the batch.
  int64_t threads_each;     // A matrix's share of the threads that fill the device. At least 1.
  MatrixState* states;      // [count]
  Multiplier* multipliers;  // [count]
  Totals* partials;         // [2 × count × threads_each]
};

}  // namespace cans::cuda
