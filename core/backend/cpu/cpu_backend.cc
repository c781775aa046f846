#include "core/backend/cpu/cpu_backend.h"

#include <mutex>

#include "absl/strings/str_cat.h"
#include "core/backend/cpu/integer_workspace.h"
#include "core/base/machine.h"

namespace cans::cpu {
namespace {

// A matrix whose workspace is this small can have a thread to itself, and stay in that core's
// cache.
constexpr size_t kMaxPrivateBytes = size_t{4} << 20;
// Below this many multiply-adds, sharing a product costs more than it saves.
constexpr double kMinSharedWork = 3e6;
constexpr int64_t kLaneTask = 128;  // Tiny matrices that a thread takes at a time.

class CpuBackend final : public Backend {
 public:
  CpuBackend(const KernelSet& kernels, int threads, std::shared_ptr<BufferPool> buffers,
             ThreadPool::Team team)
      : kernels_(kernels), buffers_(std::move(buffers)), pool_(threads, team) {
    info_.name = "cpu";
    info_.description = absl::StrCat(kernels.name, ", ", pool_.threads(),
                                     pool_.threads() == 1 ? " thread" : " threads");
    info_.traits.triangular = true;
    info_.traits.inverts = true;
    info_.traits.lanes = true;
    info_.traits.speed.fill(1);
    info_.traits.Speed(Precision::kBF16) = kernels.native_bf16 ? 1.8 : 1;
    info_.traits.Speed(Precision::kF64) = 0.5;
    info_.traits.integer_speed = kernels.integers == nullptr ? 0 : kernels.integers->speed;
  }

  const Info& info() const override { return info_; }

  size_t HostBytes(const Layout& layout) const override {
    const size_t alone = Bytes(layout, 1);
    return alone <= kMaxPrivateBytes ? alone * pool_.threads() : Bytes(layout, pool_.threads());
  }

  void Run(const Layout& layout, size_t count, Body body, Failure failure) override {
    const std::lock_guard lock(mutex_);
    const absl::StatusOr<Buffer> memory = buffers_->Acquire(HostBytes(layout));
    if (!memory.ok()) return failure(memory.status(), 0, count);

    const auto run = [&](size_t member, std::byte* at, ThreadPool* pool) {
      if (layout.precision == Precision::kF64) {
        CpuWorkspace<double> workspace(*kernels_.f64, layout, at, pool);
        body(workspace, member, 1);
      } else if (layout.integers) {
        IntegerWorkspace workspace(kernels_, layout, at, pool);
        body(workspace, member, 1);
      } else {
        CpuWorkspace<float> workspace(*kernels_.f32, layout, at, pool);
        body(workspace, member, 1);
      }
    };
    // Whole rounds of matrices take a thread each. The rest share all threads, if that pays.
    const size_t alone = Bytes(layout, 1);
    const bool tiny =
        static_cast<double>(layout.rows * layout.cols) * static_cast<double>(layout.cols) <
        kMinSharedWork;
    size_t apart = 0;
    if (alone <= kMaxPrivateBytes) apart = tiny ? count : count - count % pool_.threads();
    if (apart > 0) {
      pool_.For(static_cast<int64_t>(apart), [&](int64_t member, int thread) {
        run(member, memory->get() + thread * alone, nullptr);
      });
    }
    for (size_t member = apart; member < count; ++member) run(member, memory->get(), &pool_);
  }

  void RunInLanes(const Layout& layout, const LaneOptions& options, LaneBatch batch) override {
    const std::lock_guard lock(mutex_);
    const auto run =
        layout.precision == Precision::kF64 ? kernels_.f64->in_lanes : kernels_.f32->in_lanes;
    const HostShape shape{layout.dtype, layout.rows, layout.cols, layout.transposed};
    pool_.For(DivideUp(static_cast<int64_t>(batch.count), kLaneTask), [&](int64_t task, int) {
      const size_t first = task * kLaneTask;
      run(shape, options,
          {batch.inputs + first, batch.outputs + first, batch.results + first,
           std::min<size_t>(kLaneTask, batch.count - first)});
    });
  }

 private:
  size_t Bytes(const Layout& layout, int threads) const {
    return layout.precision == Precision::kF64
               ? CpuWorkspace<double>::Bytes(*kernels_.f64, layout, threads)
               : CpuWorkspace<float>::Bytes(*kernels_.f32, layout, threads);
  }

  const KernelSet& kernels_;
  const std::shared_ptr<BufferPool> buffers_;
  Info info_;
  std::mutex mutex_;  // One batch at a time has the pool.
  ThreadPool pool_;
};

}  // namespace

std::unique_ptr<Backend> MakeBackend(const KernelSet& kernels, int threads,
                                     std::shared_ptr<BufferPool> buffers, ThreadPool::Team team) {
  return std::make_unique<CpuBackend>(kernels, threads > 0 ? threads : AvailableCores(),
                                      std::move(buffers), team);
}

}  // namespace cans::cpu
