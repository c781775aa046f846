#include "client/cli/bench/workload.h"

#include <cmath>

#include "absl/strings/str_join.h"
#include "core/backend/cpu/cpu_backend.h"
#include "core/backend/cpu/isa.h"
#include "core/backend/cuda/plugin.h"
#include "core/base/sample.h"
#include "core/base/shape.h"
#include "core/polar/run_tensor.h"
#include "core/schedule/circuit.h"
#include "core/schedule/precision.h"
#include "proto/blocks.h"

namespace cans::cli {
namespace {

using Operation = BenchOptions::Operation;
using Shapes = std::vector<std::vector<int64_t>>;

constexpr int64_t kCheckedElements = 256;
constexpr absl::Duration kSetupTimeout = absl::Minutes(5);

Shapes ShapesOf(const BenchOptions& options) {
  if (options.workload == "gpt2-small") return {{2304, 768}, {768, 768}, {3072, 768}, {768, 3072}};
  if (options.workload == "llama-block") {  // Llama 3.2 1B: q, k, v, o, gate, up, down.
    return {{2048, 2048}, {512, 2048},  {512, 2048}, {2048, 2048},
            {8192, 2048}, {8192, 2048}, {2048, 8192}};
  }
  if (options.workload == "experts") return {{64, 128, 256}, {64, 256, 128}};
  return options.shapes.empty() ? Shapes{{768, 768}} : options.shapes;
}

constexpr double kPackingDistance = 0.03;  // A result's blocks are about 0.007 from its values.

absl::StatusOr<Tensor> AsItArrives(const Tensor& input) {
  CANS_ASSIGN_OR_RETURN(const MatrixStack stack, AsMatrices(input.dtype(), input.shape()));
  CANS_ASSIGN_OR_RETURN(Tensor values, Tensor::Allocate(input.dtype(), input.shape()));
  std::vector<std::byte> blocks(wire::PackedBytes(stack));
  wire::Pack(input.dtype(), stack, input.bytes().data(), wire::Rounding::kNearest, blocks.data());
  CANS_RETURN_IF_ERROR(
      wire::Unpack(input.dtype(), stack, blocks.data(), values.bytes().data()).status());
  return values;
}

// A budget schedule depends on the precision and the method, so the reference takes the server's.
Answer RunAsReported(const Tensor& input, OrthogonalizeOptions options, const Report& report) {
  const auto buffers = std::make_shared<BufferPool>(0);
  const auto backend = cpu::MakeBackend(*cpu::SupportedKernels().front(), 0, buffers);
  BackendTraits traits = report.backend == "cuda" ? cuda::kSharedTraits : backend->info().traits;
  traits.speed = backend->info().traits.speed;
  traits.inverts = report.method == Method::kRational;
  options.precision = report.precision;
  if (report.method == Method::kPolynomial) options.method = Method::kPolynomial;
  ScheduleCache cache;
  return RunTensor(input, nullptr, options, *backend, cache, *buffers, &traits);
}

}  // namespace

absl::StatusOr<Workload> Workload::Create(const Arguments& arguments, Client& client) {
  Workload workload(arguments);
  if (arguments.bench.operation == Operation::kSchedule) {
    CANS_RETURN_IF_ERROR(workload.RunSchedule(client, 0, kSetupTimeout).status);
    return workload;
  }
  Engine engine;
  const Shapes shapes = ShapesOf(arguments.bench);
  while (workload.cases_.size() < 4) {  // Different data, so that a mix-up of results would show.
    for (const auto& shape : shapes) CANS_RETURN_IF_ERROR(workload.AddCase(shape, client, engine));
  }
  return workload;
}

absl::Status Workload::AddCase(const std::vector<int64_t>& shape, Client& client, Engine& engine) {
  const DType dtype = arguments_->bench.dtype;
  const bool retract = arguments_->bench.operation == Operation::kRetract;
  CANS_ASSIGN_OR_RETURN(const MatrixStack stack, AsMatrices(dtype, shape));
  Case& added = cases_.emplace_back();
  CANS_ASSIGN_OR_RETURN(added.input, GaussianTensor(dtype, shape, cases_.size()));
  if (retract) {  // From a point on the manifold, by a step of norm 0.1.
    CANS_ASSIGN_OR_RETURN(const Result point, engine.Orthogonalize(added.input));
    added.input = point.tensor;
    CANS_ASSIGN_OR_RETURN(added.step, GaussianTensor(dtype, shape, ~cases_.size(),
                                                     0.1 / std::sqrt(stack.rows * stack.cols)));
  }
  const CallOptions call{.timeout = std::min(kSetupTimeout, arguments_->call_timeout())};
  CANS_ASSIGN_OR_RETURN(const Decomposition first, Start(client, cases_.size() - 1, call).Get());
  methods_.insert(absl::StrCat(Name(first.report.method), " in ", Name(first.report.precision)));

  CANS_ASSIGN_OR_RETURN(added.expected, Reference(added, first.report, engine));
  // Two right answers differ by the products' rounding, amplified, and by the result's own.
  // A rational step's smallest shift is only some tens of roundoffs.
  const bool steep = first.report.delta && first.report.method == Method::kRational;
  const bool ends_in_f32 =
      arguments_->bench.operation == Operation::kNearestRotation && dtype != DType::kF64;
  const Precision precision = ends_in_f32 ? Precision::kF32 : first.report.precision;
  const bool compress = arguments_->orthogonalize.compress;
  added.allowed = std::min(0.25, (steep ? 0x1p18 : 0x1p12) * LimitsOf(precision).roundoff) +
                  4 * LimitsOf(PrecisionOf(dtype)).roundoff + (compress ? kPackingDistance : 0) +
                  first.report.tolerance.value_or(0) / std::sqrt(std::min(stack.rows, stack.cols));
  return absl::OkStatus();
}

std::string Workload::Describe() const {
  const BenchOptions& bench = arguments_->bench;
  std::string sent = BenchOptions::kOperations[static_cast<size_t>(bench.operation)];
  if (bench.operation == Operation::kSchedule) return sent;
  if (bench.operation == Operation::kOrthogonalize) {
    const OrthogonalizeOptions& options = arguments_->orthogonalize;
    const auto* preset = std::get_if<Preset>(&options.mode);
    const bool exact = std::holds_alternative<Exact>(options.mode);
    sent += preset != nullptr ? " by the preset " + preset->name
            : exact           ? " in exact mode"
                              : " in budget mode";
    if (options.method != Method::kDefault) absl::StrAppend(&sent, ", ", Name(options.method));
    if (options.compress) sent += ", compressed";
  }
  return absl::StrCat(bench.workload, bench.workload.empty() ? "" : ": ", sent, ", of ",
                      Name(bench.dtype), "; the server ran ", absl::StrJoin(methods_, " and "));
}

Answer Workload::Reference(const Case& c, const Report& report, Engine& engine) const {
  const Operation operation = arguments_->bench.operation;
  if (operation == Operation::kPolar) return engine.Polar(c.input, arguments_->polar);
  if (operation == Operation::kNearestRotation) return AsAnswer(engine.NearestRotation(c.input));
  if (c.step) return AsAnswer(engine.Retract(c.input, c.step, arguments_->retract));
  CANS_ASSIGN_OR_RETURN(const Tensor received,
                        arguments_->orthogonalize.compress ? AsItArrives(c.input) : c.input);
  return RunAsReported(received, arguments_->orthogonalize, report);
}

Sample Workload::Run(Client& client, size_t n, absl::Duration timeout) const {
  const Operation operation = arguments_->bench.operation;
  if (operation == Operation::kSchedule) return RunSchedule(client, n, timeout);
  const Case& c = CaseOf(n);
  const CallOptions call{.timeout = timeout};
  if (c.step) return Check(n, AsAnswer(client.Retract(c.input, c.step, arguments_->retract, call)));
  if (operation != Operation::kOrthogonalize) return Check(n, Start(client, n, call).Get());
  return Check(n, AsAnswer(client.Orthogonalize(c.input, arguments_->orthogonalize, call)));
}

Pending Workload::Start(Client& client, size_t n, const CallOptions& call) const {
  const Operation operation = arguments_->bench.operation;
  const Case& c = CaseOf(n);
  if (operation == Operation::kPolar) return {client.PolarAsync(c.input, arguments_->polar, call)};
  if (operation == Operation::kNearestRotation) return {client.NearestRotationAsync(c.input, call)};
  if (c.step) return {client.RetractAsync(c.input, c.step, arguments_->retract, call)};
  return {client.OrthogonalizeAsync(c.input, arguments_->orthogonalize, call)};
}

Sample Workload::Check(size_t n, const Answer& result) const {
  if (!result.ok()) return {result.status()};
  const Case& c = CaseOf(n);
  const MatrixStack stack = *AsMatrices(c.input.dtype(), c.input.shape());
  // The stride changes from one request to the next, so that in time every part is checked.
  const auto distance_of = [&](const Tensor& actual, const Tensor& expected) {
    const auto elements = static_cast<int64_t>(expected.bytes().size() / SizeOf(expected.dtype()));
    if (elements == 0) return 0.0;
    const int64_t stride = elements / kCheckedElements;
    return RelativeDistance(
        actual, expected,
        1 + (stride == 0 ? 0 : stride - static_cast<int64_t>(n) % (stride / 2 + 1)));
  };
  const double distance = distance_of(result->tensor, c.expected.tensor) +
                          distance_of(result->hermitian, c.expected.hermitian);
  if (!(distance <= c.allowed)) {
    return {absl::DataLossError(absl::StrCat("a result differs from the reference by ", distance,
                                             ", and rounding explains ", c.allowed))};
  }
  const Report& report = result->report;
  return {absl::OkStatus(), stack.count, report.batch_size, report.queue_seconds,
          report.compute_seconds};
}

Sample Workload::RunSchedule(Client& client, size_t n, absl::Duration timeout) const {
  ScheduleQuery query = arguments_->schedule;
  if (!query.interval || (!query.steps && !query.delta))
    query.delta = query.delta.value_or(Budget().delta);
  if (!query.interval && !query.steps && query.degrees.size() < 2) query.steps = 5;
  const absl::StatusOr<Schedule> schedule =
      client.GetSchedule(query, {.timeout = timeout, .use_cache = false});
  if (!schedule.ok()) return {schedule.status()};
  const auto [a, b] = schedule->interval;
  double x = a * std::pow(b / a, static_cast<double>(n % 101) / 101);
  for (const OddPolynomial& p : schedule->coefficients) x = Evaluate(p, x);
  if (schedule->coefficients.empty()) x = Evaluate(schedule->circuits, x);
  if (std::abs(x - 1) <= schedule->delta + 1e-6) return {};
  return {absl::DataLossError(absl::StrCat("a schedule maps a point of its interval to ", x))};
}

}  // namespace cans::cli
