#include "client/python/extension/engine.h"

#include <dlfcn.h>

#include <atomic>
#include <chrono>
#include <thread>

#include "core/backend/cpu/cpu_backend.h"
#include "core/backend/cpu/isa.h"
#include "core/base/shape.h"
#include "core/polar/run_tensor.h"
#include "core/schedule/query.h"

namespace cans::python {
namespace {

// Idle workspaces are kept up to this much. The last one is kept whatever its size.
constexpr size_t kRetainedBytes = size_t{16} << 20;
// Between looks for a signal. Each takes the GIL, which another thread may hold for 5 ms.
constexpr double kSignalSeconds = 0.1;

// Stops the work at a timeout, or when the handler of a signal raises, as it does for Ctrl-C.
class PythonInterrupt final : public Interrupt {
 public:
  explicit PythonInterrupt(std::optional<double> timeout) : timeout_(timeout.value_or(HUGE_VAL)) {}

  absl::Status Check() const override {
    const double elapsed = std::chrono::duration<double>(Clock::now() - start_).count();
    if (std::this_thread::get_id() == caller_ && !raised_ && elapsed > next_look_) {
      next_look_ = elapsed + kSignalSeconds;
      const nb::gil_scoped_acquire gil;
      raised_ = PyErr_CheckSignals() != 0;
    }
    if (raised_) return absl::CancelledError("interrupted");
    return elapsed < timeout_ ? absl::OkStatus()
                              : absl::DeadlineExceededError("the timeout passed");
  }

  // Then the exception is set, on the caller's thread.
  bool raised() const { return raised_; }

 private:
  using Clock = std::chrono::steady_clock;

  const Clock::time_point start_ = Clock::now();
  const std::thread::id caller_ = std::this_thread::get_id();
  const double timeout_;
  mutable double next_look_ = kSignalSeconds;
  mutable std::atomic<bool> raised_ = false;
};

}  // namespace

Engine::Engine(int threads, bool openmp) {
  void* const team = openmp ? dlsym(RTLD_DEFAULT, "GOMP_parallel") : nullptr;
  backend_ = cpu::MakeBackend(*cpu::SupportedKernels().front(), threads,
                              std::make_shared<BufferPool>(kRetainedBytes),
                              reinterpret_cast<cpu::ThreadPool::Team>(team));
}

nb::list Engine::Run(nb::handle options, int dtype, const std::vector<int64_t>& shape,
                     const std::vector<Input>& inputs, const std::vector<Input>& steps,
                     const std::vector<Output>& outputs, std::optional<double> timeout) {
  Request request{.dtype = static_cast<DType>(dtype - 1),
                  .options = OptionsFrom(options),
                  .has_step = !steps.empty()};
  const absl::StatusOr<MatrixStack> stack = AsMatrices(request.dtype, shape);
  RaiseIfError(stack.status());
  request.rows = stack->rows;
  request.cols = stack->cols;
  const absl::StatusOr<Plan> plan = MakePlan(request, backend_->info().traits, cache_);
  RaiseIfError(plan.status());

  const auto bytes = [&](const auto& array) {
    RaiseIfError(CheckTensorBytes(request.dtype, shape, array.size()));
    return array.data();
  };
  std::vector<TensorData> tensors;
  for (size_t i = 0; i < inputs.size(); ++i) {
    tensors.push_back(
        {reinterpret_cast<const std::byte*>(bytes(inputs[i])),
         steps.empty() ? nullptr : reinterpret_cast<const std::byte*>(bytes(steps.at(i))),
         reinterpret_cast<std::byte*>(bytes(outputs.at(i)))});
  }
  const PythonInterrupt interrupt(timeout);
  std::vector<absl::StatusOr<Report>> reports;
  {
    const nb::gil_scoped_release no_gil;
    reports = RunTensors(*plan, shape, tensors, *backend_, cache_, &interrupt);
  }
  if (interrupt.raised()) throw nb::python_error();
  nb::list results;
  for (const absl::StatusOr<Report>& report : reports) {
    results.append(report.ok() ? nb::object(ToPython(*report)) : ToPython(report.status()));
  }
  return results;
}

nb::dict Engine::GetSchedule(nb::handle request) {
  const absl::StatusOr<Schedule> schedule = FindSchedule(QueryFrom(request), cache_);
  RaiseIfError(schedule.status());
  return ToPython(*schedule);
}

}  // namespace cans::python
