// A strict host implementation of the CUDA and cuBLAS calls that the backend uses. Never shipped.
//
// Stream work runs only when something waits for it. Device memory starts as NaN, ends at a guard
// page, and is unreadable except while its own device's work runs. Misuse aborts with the reason.
//
// Environment variables, read at each use, shape the machine:
//   CANS_SIM_DEVICES      how many (default 2)        CANS_SIM_MAJOR    compute capability (9)
//   CANS_SIM_NO_DRIVER    1: there is no driver       CANS_SIM_MEMORY   bytes per device (1 GiB)
//   CANS_SIM_PROCESSORS   multiprocessors (2)         CANS_SIM_CUBLAS   its version (130800)
//   CANS_SIM_NO_PINNING   1: cudaHostRegister fails
//   CANS_SIM_COUNTS_FILE  gets the counters as JSON, after each wait
// faults.h has those that inject faults.
#pragma once

#include <cuda_runtime_api.h>

#include <cstdint>
#include <functional>
#include <mutex>

namespace cans::sim {

struct Counters {
  int64_t gemms = 0;
  int64_t split_gemms = 0;  // Those that were allowed to split their sums.
  int64_t flops = 0;        // Of the gemms, from their arguments.
  int64_t kernels = 0;      // Other launches, and memsets.
  // Device memory read and written. A gemm counts each operand once, and a kernel each access.
  int64_t bytes = 0;
  int64_t uploads = 0;
  int64_t downloads = 0;
  int64_t device_copies = 0;
  int64_t staged_bytes = 0;  // Copied to or from memory of cudaMallocHost.
  int64_t allocations = 0;
  int64_t waits = 0;       // Those that found work to wait for.
  int64_t spins = 0;       // Waits of a kind that keeps a core busy.
  int64_t overlapped = 0;  // Uploads enqueued while another stream of the device had work.
  int64_t widest_launch = 0;
};

// All below require this lock, unless they say otherwise.
std::unique_lock<std::recursive_mutex> Lock();

inline Counters counters;
int64_t Setting(const char* name, int64_t fallback);
int CurrentDevice();
void Require(bool condition, const char* rule);
// The range must lie inside one allocation of the current device.
void RequireDeviceRange(const void* data, size_t bytes);
// Gives an allocation to cuBLAS, for one stream: no other work may touch it again.
void Surrender(const void* data, cudaStream_t stream);
// Returns the sticky error, if there is one, in place of enqueuing.
cudaError_t Enqueue(cudaStream_t stream, std::function<void()> work);

// Runs `thread` for each thread of the grid, with the index variables set. Takes the lock itself.
cudaError_t Launch(const cudaLaunchConfig_t& config, std::function<void()> thread);

}  // namespace cans::sim

inline uint3 threadIdx, blockIdx;
inline dim3 blockDim, gridDim;
