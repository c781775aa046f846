#include "core/polar/run_tensor.h"

#include <chrono>

#include "core/base/float_mode.h"
#include "core/base/shape.h"
#include "core/polar/execute.h"
#include "core/polar/report.h"

namespace cans {

// So that the records of a great many tiny matrices stay in the cache.
constexpr int64_t kMatricesAtOnce = 4096;

std::vector<absl::StatusOr<Report>> RunTensors(const Plan& plan, std::span<const int64_t> shape,
                                               std::span<const TensorData> tensors,
                                               Backend& backend, ScheduleCache& cache,
                                               const Interrupt* interrupt) {
  const DefaultFloatMode mode;
  const auto start = std::chrono::steady_clock::now();
  const MatrixStack stack = *AsMatrices(plan.layout.dtype, shape);
  const int64_t count = stack.bytes() == 0 ? 0 : stack.count * std::ssize(tensors);
  Report shared = EmptyReport(plan);
  shared.backend = backend.info().name;
  shared.batch_size = count;
  std::vector<absl::StatusOr<Report>> reports(tensors.size(), shared);

  for (int64_t first = 0; first < count; first += kMatricesAtOnce) {
    if (const absl::Status stop = interrupt == nullptr ? absl::OkStatus() : interrupt->Check();
        !stop.ok()) {
      for (size_t i = first / stack.count; i < reports.size(); ++i) reports[i] = stop;
      break;
    }
    MatrixBatch batch;
    const int64_t end = std::min(count, first + kMatricesAtOnce);
    for (int64_t i = first; i < end; ++i) {
      const auto [input, step, output] = tensors[i / stack.count];
      const size_t offset = i % stack.count * stack.matrix_bytes;
      batch.Add(input + offset, step == nullptr ? nullptr : step + offset, output + offset,
                interrupt);
    }
    const std::vector<Outcome> outcomes = Execute(plan, batch, backend, cache);
    for (int64_t i = first; i < end; ++i) {
      const TensorData& tensor = tensors[i / stack.count];
      const Outcome& outcome = outcomes[i - first];
      absl::StatusOr<Report>& report = reports[i / stack.count];
      if (!report.ok()) continue;
      AddOutcome(outcome, *report);
      if (!outcome.status.ok()) {
        report =
            ExplainFailure(outcome.status, plan.layout.dtype, shape, tensor.input, tensor.step);
      }
    }
  }
  const std::chrono::duration<double> elapsed = std::chrono::steady_clock::now() - start;
  for (absl::StatusOr<Report>& report : reports) {
    if (report.ok()) report->compute_seconds = elapsed.count();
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
