#include "tests/bench/trace.h"

#include <chrono>
#include <utility>

#include "core/backend/cpu/cpu_backend.h"
#include "core/backend/cpu/isa.h"
#include "core/base/sample.h"
#include "core/polar/execute.h"

namespace cans::bench {
namespace {

class Recorder final : public Backend, cpu::Crew {
 public:
  explicit Recorder(int size) : size_(size) {}

  const Info& info() const override { return info_; }
  size_t HostBytes(const Lot& lot) const override { return cpu::Describe(kernels_, lot).bytes; }
  int size() const override { return size_; }

  void Run(const std::vector<Lot>& lots, Body body, Failure /*failure*/) override {
    static const auto buffers = std::make_shared<BufferPool>(size_t{1} << 30);
    const Buffer memory = *buffers->Acquire(HostBytes(lots.front()));
    Lap();
    cpu::WithWorkspace(kernels_, lots.front().layout, memory.get(), *this,
                       [&](Workspace& workspace) { body(workspace, 0, 1); });
    trace.push_back({Lap(), {}});
  }

  void For(int64_t count, Task task) override {
    trace.push_back({Lap(), {}});
    for (int64_t index = 0; index < count; ++index) {
      task(index, nullptr);
      trace.back().tasks.push_back(Lap());
    }
  }

  Trace trace;

 private:
  double Lap() {
    const auto before = std::exchange(last_, std::chrono::steady_clock::now());
    return std::chrono::duration<double>(last_ - before).count();
  }

  const cpu::KernelSet& kernels_ = *cpu::SupportedKernels().front();
  const int size_;
  Info info_;
  std::chrono::steady_clock::time_point last_;
};

}  // namespace

Trace Record(const Plan& plan, int crew_size, ScheduleCache& cache) {
  const Layout& layout = plan.layout;
  const Tensor input = *GaussianTensor(layout.dtype, {layout.rows, layout.cols}, 1);
  Tensor output = *Tensor::Allocate(layout.dtype, input.shape());
  const Matrices one{&plan, 1, input.bytes().data(), output.bytes().data()};
  Trace least;
  for (int round = 0; round < 3; ++round) {
    Recorder recorder(crew_size);
    Execute({&one, 1}, recorder, cache);
    if (round == 0) least = recorder.trace;
    for (size_t i = 0; i < least.size(); ++i) {
      least[i].serial = std::min(least[i].serial, recorder.trace[i].serial);
      for (size_t j = 0; j < least[i].tasks.size(); ++j)
        least[i].tasks[j] = std::min(least[i].tasks[j], recorder.trace[i].tasks[j]);
    }
  }
  return least;
}

}  // namespace cans::bench
