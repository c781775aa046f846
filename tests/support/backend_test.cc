#include "tests/support/backend_test.h"

#include "absl/strings/str_replace.h"
#include "core/backend/cpu/cpu_backend.h"
#include "core/backend/cpu/isa.h"
#include "core/backend/cuda/plugin.h"

namespace cans::cpu {
extern const KernelSet kEmulatedKernels;
}

namespace cans::test {

void BackendTest::SetUp() {
  const std::string& name = GetParam();
  if (name.starts_with("cuda")) {
    const auto plugin = cuda::LoadPlugin(name == "cuda_sim" ? CANS_SIM_PLUGIN : "");
    const absl::StatusOr<int> devices = plugin.ok() ? (*plugin)->count_devices() : plugin.status();
    if (!devices.ok()) GTEST_SKIP() << "not run on " << name << ": " << devices.status().message();
    // The last device, and staging so small that most transfers take several pieces.
    backend_ = (*plugin)->open_device({.device = *devices - 1, .staging_bytes = 20000}).value();
    return;
  }
  const auto kernels = name == "emulated"
                           ? &cpu::kEmulatedKernels
                           : cpu::FindKernels(absl::StrReplaceAll(name, {{"_", "-"}}));
  if (!kernels.ok()) GTEST_SKIP() << kernels.status().message();
  backend_ = cpu::MakeBackend(**kernels, 2, buffers_);
}

}  // namespace cans::test
