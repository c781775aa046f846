#include "cans/engine.h"

#include <mutex>

#include "core/backend/cpu/cpu_backend.h"
#include "core/backend/cpu/isa.h"
#include "core/polar/run_tensor.h"
#include "core/schedule/query.h"

namespace cans {

struct Engine::State {
  static constexpr size_t kRetainedBytes = size_t{1} << 30;

  absl::StatusOr<Decomposition> Run(const Tensor& input, const Tensor* step,
                                    const Request::Options& options) {
    const std::lock_guard lock(turns);
    return RunTensor(input, step, options, *backend, cache, *buffers);
  }

  std::shared_ptr<BufferPool> buffers = std::make_shared<BufferPool>(kRetainedBytes);
  std::unique_ptr<Backend> backend;
  ScheduleCache cache;
  std::mutex turns;  // So that the workspaces of many callers do not add up.
};

Engine::Engine(int threads) : state_(std::make_unique<State>()) {
  state_->backend = cpu::MakeBackend(*cpu::SupportedKernels().front(), threads, state_->buffers);
}

Engine::~Engine() = default;

absl::StatusOr<Result> Engine::Orthogonalize(const Tensor& tensor,
                                             const OrthogonalizeOptions& options) {
  return state_->Run(tensor, nullptr, options);
}

absl::StatusOr<Result> Engine::Retract(const Tensor& point, const std::optional<Tensor>& step,
                                       const RetractOptions& options) {
  return state_->Run(point, step ? &*step : nullptr, options);
}

absl::StatusOr<Decomposition> Engine::Polar(const Tensor& tensor, const PolarOptions& options) {
  return state_->Run(tensor, nullptr, GoalOf(options.side));
}

absl::StatusOr<Result> Engine::NearestRotation(const Tensor& tensor) {
  return state_->Run(tensor, nullptr, Goal::kRotation);
}

absl::StatusOr<Schedule> Engine::GetSchedule(const ScheduleQuery& query) {
  return FindSchedule(query, state_->cache);
}

}  // namespace cans
