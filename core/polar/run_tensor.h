// Plans and runs one whole tensor on the calling thread.
#pragma once

#include "cans/tensor.h"
#include "core/base/buffer_pool.h"
#include "core/polar/plan.h"

namespace cans {

// `step` is null unless this is a retraction with its step apart. The result comes from `buffers`.
// Given `traits`, it is planned as for another device, which can do no more than this one.
absl::StatusOr<Result> RunTensor(const Tensor& input, const Tensor* step,
                                 const std::variant<OrthogonalizeOptions, RetractOptions>& options,
                                 Backend& backend, ScheduleCache& cache, BufferPool& buffers,
                                 const BackendTraits* traits = nullptr);

}  // namespace cans
