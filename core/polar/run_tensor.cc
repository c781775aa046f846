#include "core/polar/run_tensor.h"

#include <chrono>

#include "core/base/float_mode.h"
#include "core/base/shape.h"
#include "core/polar/execute.h"
#include "core/polar/report.h"

namespace cans {

std::vector<absl::StatusOr<Report>> RunTensors(std::span<const TensorTask> tensors,
                                               Backend& backend, ScheduleCache& cache) {
  const DefaultFloatMode mode;
  const auto start = std::chrono::steady_clock::now();
  std::vector<Matrices> stacks;
  int64_t count = 0;
  for (const TensorTask& tensor : tensors) {
    count += stacks.emplace_back(tensor.matrices).count;
    ZeroHermitianIfEmpty(tensor.matrices, tensor.shape);
  }
  const std::vector<Outcome> outcomes = Execute(stacks, backend, cache);
  const std::chrono::duration<double> elapsed = std::chrono::steady_clock::now() - start;

  std::vector<absl::StatusOr<Report>> reports;
  reports.reserve(tensors.size());
  for (size_t i = 0; i < tensors.size(); ++i) {
    const Matrices& stack = stacks[i];
    if (!outcomes[i].status.ok()) {
      reports.emplace_back(ExplainFailure(outcomes[i].status, stack.plan->layout.dtype,
                                          tensors[i].shape, stack.input, stack.step));
      continue;
    }
    Report& report = *reports.emplace_back(ReportOf(*stack.plan, outcomes[i]));
    report.backend = backend.info().name;
    report.batch_size = count;
    report.compute_seconds = elapsed.count();
  }
  return reports;
}

absl::StatusOr<Decomposition> RunTensor(const Tensor& input, const Tensor* step,
                                        const Request::Options& options, Backend& backend,
                                        ScheduleCache& cache, BufferPool& buffers,
                                        const BackendTraits* traits) {
  if (step != nullptr) CANS_RETURN_IF_ERROR(CheckStepMatches(input, *step));
  CANS_ASSIGN_OR_RETURN(const MatrixStack stack, AsMatrices(input.dtype(), input.shape()));
  const Request request{input.dtype(), stack.rows, stack.cols, options, step != nullptr};
  CANS_ASSIGN_OR_RETURN(
      const Plan plan,
      MakePlan(request, traits != nullptr ? *traits : backend.info().traits, cache));
  CANS_ASSIGN_OR_RETURN(const Buffer output, buffers.Acquire(stack.bytes()));
  Decomposition result;
  if (HasHermitian(plan.goal)) {
    CANS_ASSIGN_OR_RETURN(const size_t bytes, HermitianBytes(plan, input.shape()));
    CANS_ASSIGN_OR_RETURN(const Buffer hermitian, buffers.Acquire(bytes));
    CANS_ASSIGN_OR_RETURN(
        result.hermitian,
        Tensor::Share(input.dtype(), HermitianShape(input.shape(), SideOf(plan.goal)), hermitian));
  }

  const TensorTask task{
      {&plan, stack.count, input.bytes().data(), output.get(),
       step == nullptr ? nullptr : step->bytes().data(), nullptr, result.hermitian.bytes().data()},
      input.shape()};
  CANS_ASSIGN_OR_RETURN(result.report, RunTensors({&task, 1}, backend, cache).front());
  CANS_ASSIGN_OR_RETURN(result.tensor, Tensor::Share(input.dtype(), input.shape(), output));
  return result;
}

}  // namespace cans
