#include "tests/support/backend_test.h"

#include <cstdlib>

#include "absl/strings/str_replace.h"
#include "core/backend/cpu/cpu_backend.h"
#include "core/backend/cpu/isa.h"
#include "core/backend/cuda/plugin.h"
#include "core/base/system.h"

namespace cans::cpu {
extern const KernelSet kEmulatedKernels;
}

namespace cans::test {
namespace {

// Fails the test if a product fails its check. Execute would hide that, by computing it again.
class WithoutAlarms final : public Backend {
 public:
  explicit WithoutAlarms(std::unique_ptr<Backend> device) : device_(std::move(device)) {}

  const Info& info() const override { return device_->info(); }
  size_t HostBytes(const Lot& lot) const override { return device_->HostBytes(lot); }
  std::shared_ptr<void> Pin(std::byte* data, size_t bytes) const override {
    return device_->Pin(data, bytes);
  }

  void Run(const std::vector<Lot>& lots, Body body, Failure failure) override {
    const Layout& layout = lots.front().layout;
    const auto watched = [&](Workspace& workspace, size_t first, size_t members) {
      body(workspace, first, members);
      const auto states = workspace.Read().value();
      for (const MatrixState& state : states) {
        EXPECT_FALSE(state.check_failed) << "a false alarm in " << Name(layout.precision) << " at "
                                         << layout.rows << " x " << layout.cols;
      }
    };
    device_->Run(lots, watched, failure);
  }

 private:
  const std::unique_ptr<Backend> device_;
};

}  // namespace

void BackendTest::SetUp() {
  const std::string& name = GetParam();
  if (name.starts_with("cuda")) {
    setenv("CANS_SIM_TRUNCATE", name == "cuda_truncating" ? "1" : "0", 1);
    const std::string simulator =
        system::OwnExecutable().parent_path() / "../tests/cuda_sim/libcans_cuda_sim.so";
    const auto plugin = cuda::LoadPlugin(name == "cuda_gpu" ? "" : simulator);
    const absl::StatusOr<int> devices = plugin.ok() ? (*plugin)->count_devices() : plugin.status();
    if (!devices.ok()) GTEST_SKIP() << "not run on " << name << ": " << devices.status().message();
    // The last device, and staging so small that most transfers take several pieces.
    backend_ = std::make_unique<WithoutAlarms>(
        (*plugin)
            ->open_device({.device = *devices - 1,
                           .staging_bytes = 20000,
                           .host = cpu::MakeBackend(*cpu::SupportedKernels().front(), 2, buffers_)})
            .value());
    return;
  }
  const auto kernels = name == "emulated"
                           ? &cpu::kEmulatedKernels
                           : cpu::FindKernels(absl::StrReplaceAll(name, {{"_", "-"}}));
  if (!kernels.ok()) GTEST_SKIP() << kernels.status().message();
  backend_ = cpu::MakeBackend(**kernels, 2, buffers_);
}

}  // namespace cans::test
