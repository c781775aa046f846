#include "core/polar/run_tensor.h"

#include <chrono>

#include "core/base/shape.h"
#include "core/polar/execute.h"
#include "core/polar/report.h"

namespace cans {

absl::StatusOr<Result> RunTensor(const Tensor& input, const Tensor* step,
                                 const std::variant<OrthogonalizeOptions, RetractOptions>& options,
                                 Backend& backend, ScheduleCache& cache, BufferPool& buffers,
                                 const BackendTraits* traits) {
  const auto start = std::chrono::steady_clock::now();
  if (step != nullptr) CANS_RETURN_IF_ERROR(CheckStepMatches(input, *step));
  CANS_ASSIGN_OR_RETURN(const MatrixStack stack, AsMatrices(input.dtype(), input.shape()));
  const Request request{input.dtype(), stack.rows, stack.cols, options, step != nullptr};
  CANS_ASSIGN_OR_RETURN(
      const Plan plan,
      MakePlan(request, traits != nullptr ? *traits : backend.info().traits, cache));
  CANS_ASSIGN_OR_RETURN(const Buffer output, buffers.Acquire(stack.bytes()));

  const std::byte* const steps = step == nullptr ? nullptr : step->bytes().data();
  MatrixBatch batch;
  for (size_t offset = 0; offset < stack.bytes(); offset += stack.matrix_bytes) {
    batch.Add(input.bytes().data() + offset, steps == nullptr ? nullptr : steps + offset,
              output.get() + offset);
  }
  Result result{.report = EmptyReport(plan)};
  for (const Outcome& outcome : Execute(plan, batch, backend, cache)) {
    if (!outcome.status.ok()) {
      return ExplainFailure(outcome.status, input.dtype(), input.shape(), input.bytes().data(),
                            steps);
    }
    AddOutcome(outcome, result.report);
  }
  CANS_ASSIGN_OR_RETURN(result.tensor, Tensor::Share(input.dtype(), input.shape(), output));
  result.report.backend = backend.info().name;
  result.report.batch_size = stack.count;
  result.report.compute_seconds =
      std::chrono::duration<double>(std::chrono::steady_clock::now() - start).count();
  return result;
}

}  // namespace cans
