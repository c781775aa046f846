// CUDA's handles as owning pointers, and its errors as statuses.
#pragma once

#include <cublasLt.h>
#include <cuda_runtime_api.h>

#include <memory>

#include "absl/status/status.h"

namespace cans::cuda {

template <auto kDestroy>
struct Destroyer {
  template <typename T>
  void operator()(T* handle) const {
    kDestroy(handle);
  }
};

using Stream = std::unique_ptr<CUstream_st, Destroyer<cudaStreamDestroy>>;
using Event = std::unique_ptr<CUevent_st, Destroyer<cudaEventDestroy>>;
using BlasHandle = std::unique_ptr<cublasLtContext, Destroyer<cublasLtDestroy>>;
using DeviceMemory = std::unique_ptr<void, Destroyer<cudaFree>>;
using PinnedMemory = std::unique_ptr<void, Destroyer<cudaFreeHost>>;

// kUnavailable: the error is sticky, and the process can no longer use the device.
// kResourceExhausted: out of memory. kInternal: anything else.
absl::Status Check(cudaError_t error, const char* call);
absl::Status Check(cublasStatus_t error, const char* call);

// Calls create(&handle, arguments...), and gives the handle to `owner`.
template <typename Owner, typename Create, typename... Arguments>
absl::Status Open(Owner& owner, const char* call, Create create, Arguments... arguments) {
  typename Owner::pointer handle = nullptr;
  absl::Status status = Check(create(&handle, arguments...), call);
  if (status.ok()) owner.reset(handle);
  return status;
}

}  // namespace cans::cuda
