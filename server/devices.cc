#include "server/devices.h"

#include <numeric>
#include <random>
#include <set>

#include "core/backend/cpu/cpu_backend.h"
#include "core/backend/cpu/isa.h"
#include "core/backend/cuda/plugin.h"
#include "core/base/status.h"
#include "core/base/system.h"
#include "core/polar/self_test.h"
#include "server/log.h"

namespace cans::server {
namespace {

// Running several matrices at once may take an eighth of the budget.
constexpr size_t kBudgetPerRoom = 8;

absl::StatusOr<std::unique_ptr<Backend>> OpenGpu(const cuda::Plugin& plugin,
                                                 const cuda::DeviceOptions& options,
                                                 Backend& reference) {
  CANS_ASSIGN_OR_RETURN(std::unique_ptr<Backend> device, plugin.open_device(options));
  for (const std::string& warning : device->info().warnings) {
    Log(Level::kWarning, "a device's library has a known fault",
        {{"device", device->info().description}, {"detail", warning}});
  }
  CANS_RETURN_IF_ERROR(SelfTest(*device, reference));
  return device;
}

// Leaves out a faulty device, unless the operator asked for it by number. kAborted: there are
// devices, and they were refused.
absl::StatusOr<Devices> OpenGpus(const Options& options,
                                 absl::FunctionRef<std::unique_ptr<Backend>()> open_host,
                                 Backend& reference) {
  CANS_ASSIGN_OR_RETURN(const cuda::Plugin* plugin, cuda::LoadPlugin(options.cuda_plugin));
  CANS_ASSIGN_OR_RETURN(const int count, plugin->count_devices());
  const std::shared_ptr<Backend> host = open_host();
  std::vector<int> wanted = options.devices;
  if (wanted.empty()) {
    wanted.resize(count);
    std::iota(wanted.begin(), wanted.end(), 0);
  }
  Devices devices;
  absl::Status refusal;
  for (const int number : std::set(wanted.begin(), wanted.end())) {
    if (number < 0 || number >= count)
      return absl::NotFoundError(
          absl::StrCat("there is no CUDA device ", number, " among ", count));
    const auto seed = static_cast<int>(std::random_device()());
    auto device = OpenGpu(
        *plugin,
        {.device = number, .memory_limit = options.device_memory, .seed = seed, .host = host},
        reference);
    if (device.ok()) {
      devices.push_back(*std::move(device));
      continue;
    }
    refusal =
        absl::AbortedError(absl::StrCat("CUDA device ", number, ": ", device.status().message()));
    if (!options.devices.empty()) return refusal;
    Log(Level::kError, "refusing a device", {{"cause", std::string(refusal.message())}});
  }
  if (devices.empty()) return refusal;
  return devices;
}

}  // namespace

absl::StatusOr<Devices> OpenDevices(const Options& options,
                                    const std::shared_ptr<BufferPool>& buffers) {
  CANS_ASSIGN_OR_RETURN(const cpu::KernelSet* kernels, cpu::FindKernels(options.cpu_isa));
  const std::unique_ptr<Backend> reference =
      cpu::MakeBackend(cpu::kPortableKernels, 1, std::make_shared<BufferPool>(0));
  std::vector<std::string> warnings;
  const auto open_cpu = [&] {
    return cpu::MakeBackend(*kernels, options.threads, buffers, nullptr,
                            options.memory_budget / kBudgetPerRoom, warnings);
  };
  if (options.backend != "cpu") {
    absl::StatusOr<Devices> gpus = OpenGpus(options, open_cpu, *reference);
    if (gpus.ok()) {
      buffers->PinWith([gpu = gpus->front().get()](std::byte* data, size_t bytes) {
        return gpu->Pin(data, bytes);
      });
    }
    if (gpus.ok() || options.backend == "cuda") return gpus;
    const std::string cause(gpus.status().message());
    if (absl::IsAborted(gpus.status()) || system::HasNvidiaGpu())
      warnings.push_back("this machine has a GPU that cannot be used: " + cause);
    Log(warnings.empty() ? Level::kInfo : Level::kWarning, "using the CPU", {{"cause", cause}});
  }
  Devices devices;
  devices.push_back(open_cpu());
  CANS_RETURN_IF_ERROR(WithContext(kernels->name, SelfTest(*devices.front(), *reference)));
  return devices;
}

}  // namespace cans::server
