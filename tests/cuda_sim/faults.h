// The faults that the simulator injects. These environment variables are read at each use:
//   CANS_SIM_WRONG_DEVICE  each product of this device gets a wrong tile
//   CANS_SIM_WRONG_UPLOADS each upload to this device loses its second half
//   CANS_SIM_WRONG_FILE    holds a device and a count: that many of its next products get a wrong
//                          tile, and the file counts down
//   CANS_SIM_FAULT_FILE    holds an error's number, which the next work to run raises as sticky
// All below require the simulator's lock.
#pragma once

#include <cuda_runtime_api.h>

#include <functional>

#include "tests/cuda_sim/product.h"

namespace cans::sim {

// If set, it is called with each cuBLAS call's result, which it may change.
inline std::function<void(const Operand& result)> after_product;

// Applies `change` to each entry of a tile of up to 8 × 8, in one member of the batch.
void ChangeTile(const Operand& result, int64_t member, int64_t row, int64_t col,
                const std::function<double(double)>& change);

void SpoilProduct(const Operand& result);
void SpoilUpload(char* data, size_t bytes);
cudaError_t StickyFault();

}  // namespace cans::sim
