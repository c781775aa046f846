// Plans and runs whole tensors on the calling thread.
#pragma once

#include "cans/tensor.h"
#include "core/base/buffer_pool.h"
#include "core/polar/interrupt.h"
#include "core/polar/plan.h"

namespace cans {

// Where one tensor is in memory. Its output may be its input.
struct TensorData {
  const std::byte* input;
  const std::byte* step;  // Null unless the plan has a step size.
  std::byte* output;
};

// Runs tensors of one shape as one batch, and returns a report or an error for each. Requires a
// shape that AsMatrices accepts, with the plan's matrices. `interrupt` may be null.
std::vector<absl::StatusOr<Report>> RunTensors(const Plan& plan, std::span<const int64_t> shape,
                                               std::span<const TensorData> tensors,
                                               Backend& backend, ScheduleCache& cache,
                                               const Interrupt* interrupt);

// `step` is null unless this is a retraction with its step apart. The result comes from `buffers`.
// Given `traits`, it is planned as for another device, which can do no more than this one.
absl::StatusOr<Result> RunTensor(const Tensor& input, const Tensor* step,
                                 const std::variant<OrthogonalizeOptions, RetractOptions>& options,
                                 Backend& backend, ScheduleCache& cache, BufferPool& buffers,
                                 const BackendTraits* traits = nullptr);

}  // namespace cans
