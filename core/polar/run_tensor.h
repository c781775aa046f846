// Plans and runs whole tensors on the calling thread.
#pragma once

#include "cans/tensor.h"
#include "core/base/buffer_pool.h"
#include "core/polar/matrices.h"

namespace cans {

// Its matrices are those of a shape that AsMatrices accepts.
struct TensorTask {
  Matrices matrices;
  std::span<const int64_t> shape;
};

// Runs the tensors in one call, and returns a report or an error for each.
std::vector<absl::StatusOr<Report>> RunTensors(std::span<const TensorTask> tensors,
                                               Backend& backend, ScheduleCache& cache);

// `step` is null unless this is a retraction with its step apart. The result comes from `buffers`.
// Given `traits`, it is planned as for another device, which can do no more than this one.
absl::StatusOr<Decomposition> RunTensor(const Tensor& input, const Tensor* step,
                                        const Request::Options& options, Backend& backend,
                                        ScheduleCache& cache, BufferPool& buffers,
                                        const BackendTraits* traits = nullptr);

}  // namespace cans
