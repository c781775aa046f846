// The CPU engine, for programs that want no server. Link cans::core.
#pragma once

#include <memory>

#include "absl/status/statusor.h"
#include "cans/tensor.h"
#include "cans/types.h"

namespace cans {

// Owns threads, workspace and a schedule cache, so keep one for many calls. Thread-safe: calls take
// turns, and each uses all the threads.
class Engine {
 public:
  // Zero threads means all available cores.
  explicit Engine(int threads = 0);
  ~Engine();

  absl::StatusOr<Result> Orthogonalize(const Tensor& tensor,
                                       const OrthogonalizeOptions& options = {});

  // Without a step, `point` is the sum already.
  absl::StatusOr<Result> Retract(const Tensor& point, const std::optional<Tensor>& step,
                                 const RetractOptions& options = {});

  // Both factors of each matrix.
  absl::StatusOr<Decomposition> Polar(const Tensor& tensor, const PolarOptions& options = {});

  // For each square matrix, the nearest orthogonal one whose determinant is +1.
  absl::StatusOr<Result> NearestRotation(const Tensor& tensor);

  absl::StatusOr<Schedule> GetSchedule(const ScheduleQuery& query);

 private:
  struct State;
  std::unique_ptr<State> state_;
};

}  // namespace cans
