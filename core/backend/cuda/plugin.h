// The boundary between cansd and the CUDA plug-in. It passes C++ objects, so both sides must come
// from one release; the loader checks that.
#pragma once

#include <memory>
#include <string>

#include "core/backend/backend.h"

namespace cans::cuda {

// The release, and the revision of the types that cross this boundary.
inline constexpr char kPluginVersion[] = CANS_VERSION "/7";

// cuBLAS may add a sum's terms one after another. Beyond this many, that biases a Gram matrix by
// more than the precision allows. So a longer sum takes several calls.
constexpr int64_t TermsPerCall(Precision precision) {
  return precision < Precision::kF32 ? 8192 : 1024;
}

// What every GPU shares. Tensor cores need sides that are multiples of 8. The least block is that
// of XᵀX at 2048 × 2048: 512 × 512, with sums of 2048 terms.
inline constexpr BackendTraits kSharedTraits{
    .alignment = 8, .min_block_work = 0x1p29, .terms_per_call = TermsPerCall};

struct DeviceOptions {
  int device = 0;
  size_t memory_limit = 0;                  // Of the device pool. Zero: 80% of what is free.
  size_t staging_bytes = size_t{16} << 20;  // Of each pinned buffer; a device has four.
  int seed = 0;                             // Of the random vectors that check the products.
  std::shared_ptr<Backend> host;            // See Backend::Info.
};

struct Plugin {
  const char* version;
  absl::StatusOr<int> (*count_devices)();  // At least one, or the reason why not.
  absl::StatusOr<std::unique_ptr<Backend>> (*open_device)(const DeviceOptions& options);
};

// The library stays loaded until the process ends. An empty path means the installed plug-in.
absl::StatusOr<const Plugin*> LoadPlugin(const std::string& path);

}  // namespace cans::cuda

extern "C" const cans::cuda::Plugin* CansCudaPlugin();
