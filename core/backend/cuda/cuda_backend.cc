// The plug-in's entry point, and the Backend for one GPU.

#include <condition_variable>
#include <limits>
#include <mutex>

#include "core/backend/cuda/cuda_workspace.h"
#include "core/backend/cuda/plugin.h"
#include "core/base/status.h"

namespace cans::cuda {
namespace {

constexpr int kLanes = 2;
constexpr size_t kMaxBatch = 65535;                                // The limit of a grid's y.
constexpr int64_t kMaxSide = std::numeric_limits<int>::max() - 8;  // cuBLAS takes sizes as int.

// Tensor cores are 4 to 16 times as fast as f32. The planner needs only the order.
BackendTraits TraitsOf(const cudaDeviceProp& properties) {
  const bool ampere = properties.major >= 8;
  BackendTraits traits;
  traits.Speed(Precision::kBF16) = ampere ? 8 : 0;
  traits.Speed(Precision::kF16) = 8;
  traits.Speed(Precision::kTF32) = ampere ? 4 : 0;
  traits.Speed(Precision::kF32) = 1;
  traits.Speed(Precision::kF64) = 0.25;
  return traits;
}

class CudaBackend final : public Backend {
 public:
  CudaBackend(int device, Info info, std::vector<std::unique_ptr<Lane>> lanes)
      : device_(device), info_(std::move(info)), lanes_(std::move(lanes)) {
    for (const auto& lane : lanes_) idle_.push_back(lane.get());
  }

  ~CudaBackend() override { cudaSetDevice(device_); }  // For the lanes' destructors.

  const Info& info() const override { return info_; }

  size_t HostBytes(const Layout& /*layout*/) const override { return 0; }

  size_t DeviceBytesInUse() const override {
    size_t bytes = 0;
    for (const auto& lane : lanes_) bytes += lane->arena_bytes();
    return bytes;
  }

  absl::Status Health() const override {
    const std::lock_guard lock(mutex_);
    return health_;
  }

  void Run(const Layout& layout, size_t count, Body body, Failure failure) override {
    if (layout.rows > kMaxSide) {
      return failure(absl::ResourceExhaustedError(absl::StrCat(
                         "a side of ", layout.rows, " is over cuBLAS's limit of ", kMaxSide)),
                     0, count);
    }
    Lane& lane = TakeLane();
    size_t group = std::min(count, kMaxBatch);
    for (size_t first = 0; first < count;) {
      group = std::min(group, count - first);
      const absl::Status status = RunGroup(lane, layout, first, group, body);
      if (absl::IsResourceExhausted(status) && group > 1) {
        group = (group + 1) / 2;
        continue;
      }
      if (!status.ok()) failure(Note(status), first, group);
      first += group;
    }
    const std::lock_guard lock(mutex_);
    idle_.push_back(&lane);
    lane_freed_.notify_one();
  }

 private:
  Lane& TakeLane() {
    std::unique_lock lock(mutex_);
    lane_freed_.wait(lock, [&] { return !idle_.empty(); });
    Lane* lane = idle_.back();
    idle_.pop_back();
    return *lane;
  }

  // Returns an error only if `body` was not called.
  absl::Status RunGroup(Lane& lane, const Layout& layout, size_t first, size_t count, Body body) {
    CANS_RETURN_IF_ERROR(Health());
    CANS_RETURN_IF_ERROR(Check(cudaSetDevice(device_), "cudaSetDevice"));
    const auto members = static_cast<int>(count);
    CANS_ASSIGN_OR_RETURN(std::byte* const memory,
                          lane.Reserve(Arena(layout, members, nullptr).bytes));
    CudaWorkspace workspace(layout, members, memory, lane);
    body(workspace, first, count);
    Note(workspace.status()).IgnoreError();
    Note(lane.Wait()).IgnoreError();  // A cancelled batch leaves work behind.
    return absl::OkStatus();
  }

  absl::Status Note(const absl::Status& status) {
    const std::lock_guard lock(mutex_);
    if (absl::IsUnavailable(status)) health_.Update(status);
    return status;
  }

  const int device_;
  const Info info_;
  const std::vector<std::unique_ptr<Lane>> lanes_;
  mutable std::mutex mutex_;
  std::condition_variable lane_freed_;
  std::vector<Lane*> idle_;
  absl::Status health_;
};

absl::StatusOr<int> CountDevices() {
  int count = 0;
  const cudaError_t error = cudaGetDeviceCount(&count);
  if (error == cudaErrorInsufficientDriver || error == cudaErrorStubLibrary) {
    return absl::FailedPreconditionError(absl::StrCat("no NVIDIA driver, or one too old for CUDA ",
                                                      CUDART_VERSION / 1000, " (CUDA error ", error,
                                                      ")"));
  }
  if (error == cudaErrorNoDevice || (error == cudaSuccess && count == 0)) {
    return absl::FailedPreconditionError("no CUDA device is visible");
  }
  CANS_RETURN_IF_ERROR(Check(error, "cudaGetDeviceCount"));
  return count;
}

absl::StatusOr<std::unique_ptr<Backend>> OpenDevice(const DeviceOptions& options) {
  CANS_RETURN_IF_ERROR(Check(cudaSetDevice(options.device), "cudaSetDevice"));
  cudaDeviceProp properties;
  CANS_RETURN_IF_ERROR(
      Check(cudaGetDeviceProperties(&properties, options.device), "cudaGetDeviceProperties"));
  size_t free = 0;
  size_t total = 0;
  CANS_RETURN_IF_ERROR(Check(cudaMemGetInfo(&free, &total), "cudaMemGetInfo"));
  const size_t limit = options.memory_limit > 0 ? options.memory_limit : free / 5 * 4;

  std::vector<std::unique_ptr<Lane>> lanes(kLanes);
  for (auto& lane : lanes) {
    CANS_ASSIGN_OR_RETURN(lane, Lane::Create(options.staging_bytes, limit / kLanes));
  }
  Backend::Info info{.name = "cuda",
                     .description = absl::StrCat("device ", options.device, ": ", properties.name,
                                                 ", sm_", properties.major, properties.minor),
                     .lanes = kLanes,
                     .traits = TraitsOf(properties)};
  return std::make_unique<CudaBackend>(options.device, std::move(info), std::move(lanes));
}

}  // namespace
}  // namespace cans::cuda

__attribute__((visibility("default"))) const cans::cuda::Plugin* CansCudaPlugin() {
  static constexpr cans::cuda::Plugin kPlugin{CANS_VERSION, cans::cuda::CountDevices,
                                              cans::cuda::OpenDevice};
  return &kPlugin;
}
