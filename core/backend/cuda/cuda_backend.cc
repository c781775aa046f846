// The plug-in's entry point, and the Backend for one GPU.

#include <atomic>
#include <condition_variable>
#include <limits>
#include <mutex>
#include <shared_mutex>

#include "core/backend/cuda/cublas_bugs.h"
#include "core/backend/cuda/cuda_workspace.h"
#include "core/backend/cuda/device_health.h"
#include "core/backend/cuda/pinned.h"
#include "core/backend/cuda/plugin.h"
#include "core/base/status.h"

namespace cans::cuda {
namespace {

constexpr size_t kMaxBatch = 65535;                                // The limit of a grid's y.
constexpr int64_t kMaxSide = std::numeric_limits<int>::max() - 8;  // cuBLAS takes sizes as int.
// A batch needs up to about 50 times its input: 16-bit squares, computed in f64.
constexpr size_t kArenaPerBatchByte = 64;
constexpr size_t kLeastBatchBytes = size_t{1} << 20;

// Tensor cores are 4 to 16 times as fast as f32. The planner needs only the order.
BackendTraits TraitsOf(const cudaDeviceProp& properties) {
  const bool ampere = properties.major >= 8;
  BackendTraits traits = kSharedTraits;
  traits.Speed(Precision::kBF16) = ampere ? 8 : 0;
  traits.Speed(Precision::kF16) = 8;
  traits.Speed(Precision::kTF32) = ampere ? 4 : 0;
  traits.Speed(Precision::kF32) = 1;
  traits.Speed(Precision::kF64) = 0.25;
  return traits;
}

class CudaBackend final : public Backend {
 public:
  // `threads` fill the device.
  CudaBackend(const DeviceOptions& options, int64_t threads, Info info,
              std::vector<std::unique_ptr<StreamContext>> streams)
      : device_(options.device),
        threads_(threads),
        host_(options.host),
        info_(std::move(info)),
        streams_(std::move(streams)),
        seed_(options.seed) {
    for (const auto& stream : streams_) idle_.push_back(stream.get());
  }

  ~CudaBackend() override { cudaSetDevice(device_); }  // For the streams' destructors.

  const Info& info() const override { return info_; }

  size_t HostBytes(const Lot& /*lot*/) const override { return 0; }

  size_t DeviceBytesInUse() const override {
    size_t bytes = 0;
    for (const auto& stream : streams_) bytes += stream->arena_bytes();
    return bytes;
  }

  std::shared_ptr<void> Pin(std::byte* data, size_t bytes) const override {
    return PinPages(device_, data, bytes);
  }

  absl::Status Health() const override {
    const std::lock_guard lock(mutex_);
    return health_.status();
  }

  void Run(const std::vector<Lot>& lots, Body body, Failure failure) override {
    size_t first = 0;
    for (const Lot& lot : lots) {
      RunLot(lot.layout, first, lot.count, body, failure);
      first += lot.count;
    }
  }

 private:
  void RunLot(const Layout& layout, size_t start, size_t count, Body body, Failure failure) {
    if (layout.rows > kMaxSide) {
      return failure(absl::ResourceExhaustedError(absl::StrCat(
                         "a side of ", layout.rows, " is over cuBLAS's limit of ", kMaxSide)),
                     start, count);
    }
    if (const absl::Status health = Health(); !health.ok()) {
      return failure(absl::UnavailableError(health.message()), start, count);
    }
    StreamContext& stream = TakeStream();
    size_t group = std::min(count, kMaxBatch);
    for (size_t first = start; first < start + count;) {
      group = std::min(group, start + count - first);
      const absl::Status status = RunGroup(stream, layout, first, group, body);
      if (absl::IsResourceExhausted(status) && group > 1) {
        group = (group + 1) / 2;
        continue;
      }
      if (!status.ok()) failure(Note(status), first, group);
      first += group;
    }
    const std::lock_guard lock(mutex_);
    idle_.push_back(&stream);
    stream_freed_.notify_one();
  }

  StreamContext& TakeStream() {
    std::unique_lock lock(mutex_);
    stream_freed_.wait(lock, [&] { return !idle_.empty(); });
    StreamContext* stream = idle_.back();
    idle_.pop_back();
    return *stream;
  }

  // Returns an error only if `body` was not called.
  absl::Status RunGroup(StreamContext& stream, const Layout& layout, size_t first, size_t count,
                        Body body) {
    CANS_RETURN_IF_ERROR(Check(cudaSetDevice(device_), "cudaSetDevice"));
    const auto members = static_cast<int>(count);
    const size_t bytes = Arena(layout, members, threads_, nullptr).bytes;
    std::shared_lock beside_others(arenas_);
    std::unique_lock alone(arenas_, std::defer_lock);
    absl::StatusOr<std::byte*> memory = stream.Reserve(bytes);
    // Whether a matrix fits must not depend on what another stream holds, or once held.
    if (count == 1 && absl::IsResourceExhausted(memory.status()) && bytes <= stream.arena_limit()) {
      beside_others.unlock();
      alone.lock();
      for (const auto& each : streams_) each->FreeArena();
      memory = stream.Reserve(bytes);
    }
    CANS_RETURN_IF_ERROR(memory.status());
    CudaWorkspace workspace(layout, Arena(layout, members, threads_, *memory), stream, seed_++);
    body(workspace, first, count);
    Note(workspace.status()).IgnoreError();
    Note(stream.Wait()).IgnoreError();  // A cancelled batch leaves work behind.
    const std::lock_guard lock(mutex_);
    health_.NoteBatch(workspace.proven_wrong());
    return absl::OkStatus();
  }

  absl::Status Note(const absl::Status& status) {
    const std::lock_guard lock(mutex_);
    health_.Note(status);
    return status;
  }

  const int device_;
  const int64_t threads_;
  const std::shared_ptr<Backend> host_;
  const Info info_;
  const std::vector<std::unique_ptr<StreamContext>> streams_;
  std::atomic<int> seed_;     // Wraps around.
  std::shared_mutex arenas_;  // Shared by those who use their own. Its sole owner may free all.
  mutable std::mutex mutex_;
  std::condition_variable stream_freed_;
  std::vector<StreamContext*> idle_;
  DeviceHealth health_;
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
  Precautions precautions = PrecautionsFor(cublasLtGetVersion(), properties.major);

  std::vector<std::unique_ptr<StreamContext>> streams(precautions.concurrent_products ? 2 : 1);
  const size_t limit =
      (options.memory_limit > 0 ? options.memory_limit : free / 5 * 4) / streams.size();
  for (auto& stream : streams) {
    CANS_ASSIGN_OR_RETURN(
        stream, StreamContext::Create(options.staging_bytes, limit, precautions.split_sums));
  }
  Backend::Info info{.name = "cuda",
                     .description = absl::StrCat("device ", options.device, ": ", properties.name,
                                                 ", sm_", properties.major, properties.minor),
                     .concurrency = static_cast<int>(streams.size()),
                     .traits = TraitsOf(properties),
                     .batch_bytes = std::max(limit / kArenaPerBatchByte, kLeastBatchBytes),
                     .warnings = std::move(precautions.warnings),
                     .host = options.host.get()};
  const int64_t threads =
      int64_t{properties.multiProcessorCount} * properties.maxThreadsPerMultiProcessor;
  return std::make_unique<CudaBackend>(options, threads, std::move(info), std::move(streams));
}

}  // namespace
}  // namespace cans::cuda

__attribute__((visibility("default"))) const cans::cuda::Plugin* CansCudaPlugin() {
  static constexpr cans::cuda::Plugin kPlugin{cans::cuda::kPluginVersion, cans::cuda::CountDevices,
                                              cans::cuda::OpenDevice};
  return &kPlugin;
}
