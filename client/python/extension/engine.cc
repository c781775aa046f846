#include "client/python/extension/engine.h"

#include <dlfcn.h>
#include <unistd.h>

#include <bit>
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

constexpr size_t kMaxPlans = 1024;

std::byte* Address(nb::handle memory, size_t size) {
  if (memory.is_none()) return nullptr;
  if (nb::isinstance<nb::int_>(memory))
    return std::bit_cast<std::byte*>(nb::cast<uintptr_t>(memory));
  using Bytes = nb::ndarray<const uint8_t, nb::ndim<1>, nb::c_contig, nb::device::cpu>;
  const auto bytes = nb::cast<Bytes>(memory, /*convert=*/false);
  if (bytes.size() != size)
    RaiseIfError(Invalid("an array has ", bytes.size(), " bytes, not ", size));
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
  const PythonInterrupt interrupt(timeout, main_thread);
  std::vector<absl::StatusOr<Report>> reports(tensors.size());
  std::vector<std::shared_ptr<const Plan>> plans;
  std::vector<TensorTask> tasks;
  for (size_t i = 0; i < tensors.size(); ++i) {
    reports[i] = [&]() -> absl::StatusOr<Report> {
      const auto& [options, number, shape, input, step, output, hermitian] = tensors[i];
      const auto dtype = static_cast<DType>(number - 1);
      CANS_ASSIGN_OR_RETURN(const MatrixStack stack, AsMatrices(dtype, shape));
      CANS_ASSIGN_OR_RETURN(auto plan, PlanFor(options, dtype, stack, !step.is_none()));
      CANS_ASSIGN_OR_RETURN(const size_t hermitian_bytes, HermitianBytes(*plan, shape));
      const auto at = [&](nb::handle memory) { return Address(memory, stack.bytes()); };
      tasks.push_back({{plan.get(), stack.count, at(input), at(output), at(step), &interrupt,
                        Address(hermitian, hermitian_bytes)},
                       shape});
      plans.push_back(std::move(plan));
      return Report{};
    }();
  }
  std::vector<absl::StatusOr<Report>> found;
  {
    const WithoutGil released;
    const absl::Status waited =
        turns_.Take(interrupt, [&] { found = RunTensors(tasks, *state_->backend, state_->cache); });
    if (!waited.ok()) found.assign(tasks.size(), waited);
  }
  if (interrupt.raised()) throw nb::python_error();
  nb::list results;
  auto next = found.begin();
  for (const auto& planned : reports) {
    const absl::StatusOr<Report>& report = planned.ok() ? *next++ : planned;
    results.append(report.ok() ? nb::object(ToPython(*report)) : ToPython(report.status()));
  }
  return results;
}

absl::StatusOr<std::shared_ptr<const Plan>> Engine::PlanFor(nb::handle options, DType dtype,
                                                            const MatrixStack& stack,
                                                            bool has_step) {
  const auto key = std::tuple(options.ptr(), dtype, stack.rows, stack.cols, has_step);
  if (const auto known = plans_.find(key); known != plans_.end()) return known->second.second;
  const Request request{dtype, stack.rows, stack.cols, OptionsFrom(options), has_step};
  CANS_ASSIGN_OR_RETURN(Plan plan,
                        MakePlan(request, state_->backend->info().traits, state_->cache));
  if (plans_.size() >= kMaxPlans) plans_.clear();
  return (plans_[key] = {nb::borrow(options), std::make_shared<Plan>(std::move(plan))}).second;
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
