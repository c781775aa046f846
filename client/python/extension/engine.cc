#include "client/python/extension/engine.h"

#include <dlfcn.h>
#include <unistd.h>

#include <bit>
#include <map>
#include <tuple>

#include "core/backend/cpu/cpu_backend.h"
#include "core/backend/cpu/isa.h"
#include "core/base/machine.h"
#include "core/base/shape.h"
#include "core/schedule/query.h"

namespace cans::python {
namespace {

// Idle workspaces are kept up to this much. The last one is kept whatever its size.
constexpr size_t kRetainedBytes = size_t{16} << 20;
// So that a model's shapes share one workspace. Fresh pages for each would add a tenth to a step.
constexpr size_t kSlack = 4;

std::byte* Address(nb::handle memory, int dtype, const std::vector<int64_t>& shape) {
  if (memory.is_none()) return nullptr;
  if (nb::isinstance<nb::int_>(memory)) return std::bit_cast<std::byte*>(nb::cast<uintptr_t>(memory));
  using Bytes = nb::ndarray<const uint8_t, nb::ndim<1>, nb::c_contig, nb::device::cpu>;
  const auto bytes = nb::cast<Bytes>(memory, /*convert=*/false);
  const absl::StatusOr<MatrixStack> stack = AsMatrices(static_cast<DType>(dtype - 1), shape);
  if (stack.ok()) RaiseIfError(CheckTensorBytes(static_cast<DType>(dtype - 1), shape, bytes.size()));
  return std::bit_cast<std::byte*>(bytes.data());
}

}  // namespace

Engine::Engine(Turns& turns, int threads, bool openmp)
    : turns_(turns),
      process_(getpid()),
      threads_(threads > 0 ? threads : AvailableCores()),
      team_(reinterpret_cast<cpu::ThreadPool::Team>(openmp ? dlsym(RTLD_DEFAULT, "GOMP_parallel")
                                                           : nullptr)),
      state_(std::make_unique<State>()) {
  state_->backend = cpu::MakeBackend(*cpu::SupportedKernels().front(), threads_,
                                     std::make_shared<BufferPool>(kRetainedBytes, kSlack), team_);
}

Engine::~Engine() {
  // A forked child would wait for threads that it lacks, and one of them may have held a lock.
  if (getpid() != process_) std::ignore = state_.release();
}

nb::list Engine::Run(const std::vector<Tensor>& tensors, std::optional<double> timeout,
                     bool main_thread) {
  std::map<std::tuple<PyObject*, int, std::vector<int64_t>, bool>, std::vector<size_t>> alike;
  std::vector<TensorData> data;
  for (const auto& [options, dtype, shape, input, step, output] : tensors) {
    alike[{options.ptr(), dtype, shape, !step.is_none()}].push_back(data.size());
    data.push_back({Address(input, dtype, shape), Address(step, dtype, shape), Address(output, dtype, shape)});
  }
  const PythonInterrupt interrupt(timeout, main_thread);
  Reports reports(tensors.size());
  for (const auto& [kind, members] : alike) {
    std::vector<TensorData> own;
    for (const size_t i : members) own.push_back(data[i]);
    const auto& [options, dtype, shape, has_step] = kind;
    Reports found = RunAlike(options, dtype, shape, own, has_step, interrupt);
    for (size_t i = 0; i < members.size(); ++i) reports[members[i]] = std::move(found[i]);
  }
  nb::list results;
  for (const auto& report : reports)
    results.append(report.ok() ? nb::object(ToPython(*report)) : ToPython(report.status()));
  return results;
}

Engine::Reports Engine::RunAlike(nb::handle options, int dtype, const std::vector<int64_t>& shape,
                                 const std::vector<TensorData>& tensors, bool has_step,
                                 const PythonInterrupt& interrupt) {
  Backend& backend = *state_->backend;
  Request request{.dtype = static_cast<DType>(dtype - 1),
                  .options = OptionsFrom(options),
                  .has_step = has_step};
  const absl::StatusOr<MatrixStack> stack = AsMatrices(request.dtype, shape);
  if (!stack.ok()) return {tensors.size(), stack.status()};
  request.rows = stack->rows;
  request.cols = stack->cols;
  const absl::StatusOr<Plan> plan = MakePlan(request, backend.info().traits, state_->cache);
  if (!plan.ok()) return {tensors.size(), plan.status()};
  Reports reports;
  absl::Status waited;
  {
    const WithoutGil released;
    waited = turns_.Take(interrupt, [&] {
      reports = RunTensors(*plan, shape, tensors, backend, state_->cache, &interrupt);
    });
  }
  if (interrupt.raised()) throw nb::python_error();
  if (!waited.ok()) return {tensors.size(), waited};
  return reports;
}

nb::dict Engine::GetSchedule(nb::handle request) {
  const absl::StatusOr<Schedule> schedule = FindSchedule(QueryFrom(request), state_->cache);
  RaiseIfError(schedule.status());
  return ToPython(*schedule);
}

Updater& Engine::updater() {
  return state_->updater ? *state_->updater : state_->updater.emplace(threads_, team_);
}

}  // namespace cans::python
