// Where a batch's buffers lie in a stream's device memory. Both sides of a matrix are padded with
// zeros, which leaves its polar factor alone.
#pragma once

#include <array>

#include "core/backend/backend.h"
#include "core/backend/cuda/finish.h"

namespace cans::cuda {

struct Arena {
  // `threads` fill the device. With a null `base`, only `bytes` means anything.
  Arena(const Layout& layout, int count, int64_t threads, std::byte* base);

  // As it is stored: dense, and in the host's orientation, so that nothing is transposed.
  const DeviceMatrices& operator[](Matrix matrix) const {
    return matrices[static_cast<size_t>(matrix)];
  }
  // As the Workspace names it: tall or square.
  DeviceMatrices View(Matrix matrix) const { return Oriented(matrix, (*this)[matrix]); }
  // Like View, but in `scratch` and in at least f32.
  DeviceMatrices UnroundedView(Matrix matrix) const;

  KernelContext context = {};
  // Unpadded, in the host's type. `transfer` follows the states, so that one copy downloads both.
  DeviceMatrices transfer, second_transfer;
  std::array<DeviceMatrices, kMatrixCount> matrices;
  void* scratch;  // For the length of one operation. `second_transfer` is in it.

  // For ProductCheck. A row of the store is one ProbedRow for each member of the batch.
  Probes probes;
  int blocks;
  std::byte* store;
  int64_t store_rows, store_rows_per_product;
  size_t store_row_bytes;

  size_t bytes = 0;

 private:
  DeviceMatrices Oriented(Matrix matrix, const DeviceMatrices& stored) const {
    return transposed_ && IsTall(matrix) ? stored.Transposed() : stored;
  }

  bool transposed_;
};

}  // namespace cans::cuda
