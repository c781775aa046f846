// Stands in for the C++ layer of the CUDA runtime, which needs nvcc.
#pragma once

#include "tests/cuda_sim/simulator.h"

template <typename... Parameters, typename... Arguments>
cudaError_t cudaLaunchKernelEx(const cudaLaunchConfig_t* config, void (*kernel)(Parameters...),
                               Arguments... arguments) {
  static_assert((sizeof(Parameters) + ...) <= 4096, "kernel parameters are limited to 4 KiB");
  static_assert((std::is_trivially_copyable_v<Parameters> && ...),
                "parameters are copied as bytes");
  return cans::sim::Launch(*config, [=] { kernel(arguments...); });
}
