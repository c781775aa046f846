// A strict host implementation of the CUDA and cuBLAS calls that the backend uses. Never shipped.
//
// Stream work runs only when something waits for it. Device memory starts as NaN, ends at a guard
// page, and is unreadable except while its own device's work runs. Misuse aborts with the reason.
//
// Environment variables, read at each use, shape the machine and inject faults:
//   CANS_SIM_DEVICES      how many (default 2)        CANS_SIM_MAJOR    compute capability (9)
//   CANS_SIM_NO_DRIVER    1: there is no driver       CANS_SIM_MEMORY   bytes per device (8 GiB)
//   CANS_SIM_WRONG_DEVICE this device's products are 20% too large
//   CANS_SIM_FAULT_FILE   once this file exists, the next work to run raises a sticky error
#pragma once

#include <cuda_runtime_api.h>

#include <cstdint>
#include <functional>
#include <mutex>

namespace cans::sim {

struct Counters {
  int64_t gemms = 0;
  int64_t uploads = 0;
  int64_t downloads = 0;
  int64_t allocations = 0;
  int64_t waits = 0;       // Those that found work to wait for.
  int64_t overlapped = 0;  // Uploads enqueued while another stream of the device had work.
};

// All below require this lock, unless they say otherwise.
std::unique_lock<std::recursive_mutex> Lock();

Counters& counters();
int64_t Setting(const char* name, int64_t fallback);
int CurrentDevice();
void Require(bool condition, const char* rule);
// The range must lie inside one allocation of the current device.
void RequireDeviceRange(const void* data, size_t bytes);
// Gives an allocation to cuBLAS: no other work may touch it again.
void Surrender(const void* data);
// Returns the sticky error, if there is one, in place of enqueuing.
cudaError_t Enqueue(cudaStream_t stream, std::function<void()> work);

// Runs `thread` for each thread of the grid, with the index variables set. Takes the lock itself.
cudaError_t Launch(const cudaLaunchConfig_t& config, std::function<void()> thread);

}  // namespace cans::sim

inline uint3 threadIdx, blockIdx;
inline dim3 blockDim, gridDim;
