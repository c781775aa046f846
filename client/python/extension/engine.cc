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

nb::list Engine::Run(nb::handle options, int dtype, const std::vector<int64_t>& shape,
                     const std::vector<Input>& inputs, const std::vector<Input>& steps,
                     const std::vector<Output>& outputs, std::optional<double> timeout,
                     bool main_thread) {
  const auto bytes = [&](const auto& array) {
    RaiseIfError(CheckTensorBytes(static_cast<DType>(dtype - 1), shape, array.size()));
    return array.data();
  };
  std::vector<TensorData> tensors;
  for (size_t i = 0; i < inputs.size(); ++i) {
    tensors.push_back(
        {reinterpret_cast<const std::byte*>(bytes(inputs[i])),
         steps.empty() ? nullptr : reinterpret_cast<const std::byte*>(bytes(steps.at(i))),
         reinterpret_cast<std::byte*>(bytes(outputs.at(i)))});
  }
  const PythonInterrupt interrupt(timeout, main_thread);
  nb::list results;
  for (const auto& report : RunAlike(options, dtype, shape, tensors, !steps.empty(), interrupt))
    results.append(report.ok() ? nb::object(ToPython(*report)) : ToPython(report.status()));
  return results;
}

std::vector<bool> Engine::InPlace(const std::vector<Place>& places, std::optional<double> timeout,
                                  bool main_thread) {
  std::map<std::tuple<PyObject*, int, std::vector<int64_t>>, std::vector<size_t>> alike;
  for (size_t i = 0; i < places.size(); ++i) {
    const auto& [options, dtype, shape, address, name] = places[i];
    alike[{options.ptr(), dtype, shape}].push_back(i);
  }
  const PythonInterrupt interrupt(timeout, main_thread);
  std::vector<bool> converged(places.size());
  for (const auto& [kind, members] : alike) {
    std::vector<TensorData> tensors;
    for (const size_t i : members) {
      auto* const data = std::bit_cast<std::byte*>(std::get<uintptr_t>(places[i]));
      tensors.push_back({data, nullptr, data});
    }
    const auto& [options, dtype, shape] = kind;
    const Reports reports = RunAlike(options, dtype, shape, tensors, false, interrupt);
    for (size_t i = 0; i < members.size(); ++i) {
      RaiseIfError(WithContext(std::get<std::string>(places[members[i]]), reports[i].status()));
      converged[members[i]] = reports[i]->converged;
    }
  }
  return converged;
}

Engine::Reports Engine::RunAlike(nb::handle options, int dtype, const std::vector<int64_t>& shape,
                                 const std::vector<TensorData>& tensors, bool has_step,
                                 const PythonInterrupt& interrupt) {
  Backend& backend = *state_->backend;
  Request request{.dtype = static_cast<DType>(dtype - 1),
                  .options = OptionsFrom(options),
                  .has_step = has_step};
  const absl::StatusOr<MatrixStack> stack = AsMatrices(request.dtype, shape);
  RaiseIfError(stack.status());
  request.rows = stack->rows;
  request.cols = stack->cols;
  const absl::StatusOr<Plan> plan = MakePlan(request, backend.info().traits, state_->cache);
  RaiseIfError(plan.status());
  Reports reports;
  absl::Status waited;
  {
    const WithoutGil released;
    waited = turns_.Take(interrupt, [&] {
      reports = RunTensors(*plan, shape, tensors, backend, state_->cache, &interrupt);
    });
  }
  if (interrupt.raised()) throw nb::python_error();
  RaiseIfError(waited);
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
