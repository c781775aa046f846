#include "core/polar/run_tensor.h"

#include <chrono>

#include "core/base/float_mode.h"
#include "core/base/shape.h"
#include "core/polar/execute.h"
#include "core/polar/report.h"

namespace cans {

std::vector<absl::StatusOr<Report>> RunTensors(const Plan& plan, std::span<const int64_t> shape,
                                               std::span<const TensorData> tensors,
                                               Backend& backend, ScheduleCache& cache,
                                               const Interrupt* interrupt) {
  const DefaultFloatMode mode;
  const auto start = std::chrono::steady_clock::now();
  const MatrixStack stack = *AsMatrices(plan.layout.dtype, shape);
  MatrixBatch batch;
  for (const auto [input, step, output] : tensors) {
    for (size_t offset = 0; offset < stack.bytes(); offset += stack.matrix_bytes) {
      batch.Add(input + offset, step == nullptr ? nullptr : step + offset, output + offset,
                interrupt);
    }
  }
  const std::vector<Outcome> outcomes = Execute(plan, batch, backend, cache);

  Report shared = EmptyReport(plan);
  shared.backend = backend.info().name;
  shared.batch_size = std::ssize(outcomes);
  shared.compute_seconds =
      std::chrono::duration<double>(std::chrono::steady_clock::now() - start).count();
  std::vector<absl::StatusOr<Report>> reports(tensors.size(), shared);
  for (size_t i = 0; i < outcomes.size(); ++i) {
    const TensorData& tensor = tensors[i / stack.count];
    absl::StatusOr<Report>& report = reports[i / stack.count];
    if (!report.ok()) continue;
    AddOutcome(outcomes[i], *report);
    if (!outcomes[i].status.ok()) {
      report =
          ExplainFailure(outcomes[i].status, plan.layout.dtype, shape, tensor.input, tensor.step);
    }
  }
  return reports;
}

absl::StatusOr<Result> RunTensor(const Tensor& input, const Tensor* step,
                                 const std::variant<OrthogonalizeOptions, RetractOptions>& options,
                                 Backend& backend, ScheduleCache& cache, BufferPool& buffers,
                                 const BackendTraits* traits) {
  if (step != nullptr) CANS_RETURN_IF_ERROR(CheckStepMatches(input, *step));
  CANS_ASSIGN_OR_RETURN(const MatrixStack stack, AsMatrices(input.dtype(), input.shape()));
  const Request request{input.dtype(), stack.rows, stack.cols, options, step != nullptr};
  CANS_ASSIGN_OR_RETURN(
      const Plan plan,
      MakePlan(request, traits != nullptr ? *traits : backend.info().traits, cache));
  CANS_ASSIGN_OR_RETURN(const Buffer output, buffers.Acquire(stack.bytes()));

  const TensorData data{input.bytes().data(), step == nullptr ? nullptr : step->bytes().data(),
                        output.get()};
  Result result;
  CANS_ASSIGN_OR_RETURN(
      result.report, RunTensors(plan, input.shape(), {&data, 1}, backend, cache, nullptr).front());
  CANS_ASSIGN_OR_RETURN(result.tensor, Tensor::Share(input.dtype(), input.shape(), output));
  return result;
}

}  // namespace cans
