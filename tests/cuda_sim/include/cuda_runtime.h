// Stands in for the C++ layer of the CUDA runtime, which needs nvcc.
#pragma once

#include <utility>

#include "tests/cuda_sim/simulator.h"

#define CANS_ON_ACCESS(size) (cans::sim::counters.bytes += (size))

// Threads run one at a time.
template <typename T>
T atomicAdd(T* address, T value) {
  static_assert(std::is_floating_point_v<T>, "only float and double are simulated");
  return std::exchange(*address, *address + value);
}

template <typename... Parameters, typename... Arguments>
cudaError_t cudaLaunchKernelEx(const cudaLaunchConfig_t* config, void (*kernel)(Parameters...),
                               Arguments... arguments) {
  static_assert((sizeof(Parameters) + ...) <= 4096, "kernel parameters are limited to 4 KiB");
  static_assert((std::is_trivially_copyable_v<Parameters> && ...),
                "parameters are copied as bytes");
  return cans::sim::Launch(*config, [=] { kernel(arguments...); });
}
