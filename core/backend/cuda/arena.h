// Where a batch's buffers lie in a stream's device memory.
#pragma once

#include <array>

#include "core/backend/backend.h"
#include "core/backend/cuda/kernels.h"

namespace cans::cuda {

// Tall matrices keep the host's orientation, so nothing is transposed. Both dimensions are padded
// with zeros to the tensor cores' alignment, which leaves the polar factor alone.
struct Arena {
  // With a null `base`, only `bytes` means anything.
  Arena(const Layout& layout, int count, std::byte* base);

  const DeviceMatrices& operator[](Matrix matrix) const {
    return matrices[static_cast<size_t>(matrix)];
  }

  KernelContext context = {};
  // Unpadded, in the host's type. `transfer` follows the states, so that one copy downloads both.
  DeviceMatrices transfer, second_transfer;
  std::array<DeviceMatrices, kMatrixCount> matrices;
  DeviceMatrices product;  // Unrounded, for an epilogue that cuBLAS cannot do. Tall, or less.
  size_t bytes = 0;
};

}  // namespace cans::cuda
