#include "core/backend/cpu/cpu_backend.h"

#include <algorithm>

#include "absl/strings/str_cat.h"
#include "core/backend/cpu/integer_workspace.h"
#include "core/base/machine.h"

namespace cans::cpu {
namespace {

class CpuBackend final : public Backend {
 public:
  CpuBackend(const KernelSet& kernels, int threads, std::shared_ptr<BufferPool> buffers,
             ThreadPool::Team team, size_t max_room, std::vector<std::string> warnings)
      : kernels_(kernels),
        buffers_(std::move(buffers)),
        pool_(threads, team, kMaxScratchBytes),
        room_(std::min(max_room, kRoomPerThread * pool_.threads())) {
    info_.name = "cpu";
    info_.description = absl::StrCat(kernels.name, ", ", pool_.threads(),
                                     pool_.threads() == 1 ? " thread" : " threads");
    info_.concurrency = team == nullptr ? pool_.threads() : 1;
    info_.makes_way = team == nullptr;
    info_.lanes = &kernels.lanes;
    info_.host = this;
    info_.warnings = std::move(warnings);
    info_.traits.triangular = true;
    info_.traits.inverts = true;
    info_.traits.lanes = true;
    info_.traits.speed.fill(1);
    info_.traits.Speed(Precision::kBF16) = kernels.native_bf16 ? 1.8 : 1;
    info_.traits.Speed(Precision::kF64) = 0.5;
    info_.traits.integer_speed = kernels.integers == nullptr ? 0 : kernels.integers->speed;
  }

  const Info& info() const override { return info_; }

  size_t HostBytes(const Lot& lot) const override {
    return Lineup({Describe(kernels_, lot)}, pool_.threads(), room_).bytes();
  }

  void Run(const std::vector<Lot>& lots, Body body, Failure failure) override {
    std::vector<Lineup::Lot> described;
    std::vector<size_t> starts = {0};
    for (const Lot& lot : lots) {
      described.push_back(Describe(kernels_, lot));
      starts.push_back(starts.back() + lot.count);
    }
    absl::StatusOr<Buffer> memory;
    // If memory is short, they run one at a time.
    for (const size_t room : {room_, size_t{0}}) {
      Lineup lineup(described, pool_.threads(), room);
      if (memory = buffers_->Acquire(lineup.bytes()); !memory.ok()) continue;
      return pool_.Run(lineup, [&](const Lineup::Turn& turn, Crew& crew) {
        for (size_t i = turn.first; i < turn.first + turn.count; ++i) {
          WithWorkspace(kernels_, lots[turn.lot].layout, memory->get() + turn.offset, crew,
                        [&](Workspace& workspace) { body(workspace, starts[turn.lot] + i, 1); });
        }
      });
    }
    failure(memory.status(), 0, starts.back());
  }

  void ForEach(int64_t count, absl::FunctionRef<void(int64_t)> task) override {
    pool_.For(count, task);
  }

 private:
  const KernelSet& kernels_;
  const std::shared_ptr<BufferPool> buffers_;
  Info info_;
  ThreadPool pool_;
  const size_t room_;
};

}  // namespace

std::unique_ptr<Backend> MakeBackend(const KernelSet& kernels, int threads,
                                     std::shared_ptr<BufferPool> buffers, ThreadPool::Team team,
                                     size_t max_room, std::vector<std::string> warnings) {
  return std::make_unique<CpuBackend>(kernels, threads > 0 ? threads : AvailableCores(),
                                      std::move(buffers), team, max_room, std::move(warnings));
}

Lineup::Lot Describe(const KernelSet& kernels, const Backend::Lot& lot) {
  const Layout& layout = lot.layout;
  return {.bytes = layout.precision == Precision::kF64
                       ? CpuWorkspace<double>::Bytes(*kernels.f64, layout)
                       : CpuWorkspace<float>::Bytes(*kernels.f32, layout),
          .work = static_cast<double>(layout.rows * layout.cols) * static_cast<double>(layout.cols),
          .count = lot.count};
}

void WithWorkspace(const KernelSet& kernels, const Layout& layout, std::byte* memory, Crew& crew,
                   absl::FunctionRef<void(Workspace&)> use) {
  if (layout.precision == Precision::kF64) {
    CpuWorkspace<double> workspace(*kernels.f64, layout, memory, crew);
    use(workspace);
  } else if (layout.integers) {
    IntegerWorkspace workspace(kernels, layout, memory, crew);
    use(workspace);
  } else {
    CpuWorkspace<float> workspace(*kernels.f32, layout, memory, crew);
    use(workspace);
  }
}

}  // namespace cans::cpu
