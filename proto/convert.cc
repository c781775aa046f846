#include "proto/convert.h"

#include "core/base/status.h"

namespace cans::wire {
namespace {

using Polynomials = google::protobuf::RepeatedPtrField<v1::Polynomial>;
using Coefficients = std::vector<std::vector<double>>;

static_assert(static_cast<int>(Precision::kIdeal) == v1::PRECISION_IDEAL);
static_assert(static_cast<int>(DType::kF64) + 1 == v1::DTYPE_F64);
static_assert(static_cast<int>(Normalization::kNone) + 1 == v1::NORMALIZATION_NONE);
static_assert(static_cast<int>(Method::kRational) == v1::METHOD_RATIONAL);
static_assert(static_cast<int>(Circuit::Operation::Kind::kCopy) == v1::OPERATION_KIND_COPY);

v1::Method Encode(Method method) { return static_cast<v1::Method>(method); }

v1::Precision Encode(Precision precision) { return static_cast<v1::Precision>(precision); }

v1::Normalization Encode(Normalization normalization) {
  return static_cast<v1::Normalization>(static_cast<int>(normalization) + 1);
}

void Encode(Interval interval, v1::Interval* message) {
  message->set_lower(interval.lower);
  message->set_upper(interval.upper);
}

void Encode(const Coefficients& steps, Polynomials* message) {
  for (const std::vector<double>& p : steps)
    message->Add()->mutable_coefficients()->Add(p.begin(), p.end());
}

void Encode(const Circuit& circuit, v1::Circuit* message) {
  for (const Circuit::Operation& op : circuit.operations) {
    v1::Operation* m = message->add_operations();
    m->set_kind(static_cast<v1::OperationKind>(op.kind));
    m->set_left(op.left);
    m->set_right(op.right);
    m->set_shift(op.shift);
    m->set_a(op.a);
    m->set_b(op.b);
    m->set_addend(op.addend);
    m->set_c(op.c);
  }
  message->set_weight(circuit.weight);
  message->set_linear(circuit.linear);
}

void Encode(const Exact& exact, v1::OrthogonalizeOptions* options) {
  v1::Exact* message = options->mutable_exact();
  if (exact.tolerance) message->set_tolerance(*exact.tolerance);
  if (exact.interval) Encode(*exact.interval, message->mutable_interval());
  if (exact.degree) message->set_degree(*exact.degree);
}

void Encode(const Budget& budget, v1::OrthogonalizeOptions* options) {
  v1::Budget* message = options->mutable_budget();
  if (budget.steps) message->set_steps(*budget.steps);
  message->set_delta(budget.delta);
  message->mutable_degrees()->Add(budget.degrees.begin(), budget.degrees.end());
  message->set_normalization(Encode(budget.normalization));
  message->set_min_norm(budget.min_norm);
  message->set_max_gain(budget.max_gain);
}

void Encode(const Preset& preset, v1::OrthogonalizeOptions* options) {
  options->mutable_preset()->set_name(preset.name);
  if (preset.steps) options->mutable_preset()->set_steps(*preset.steps);
}

void Encode(const Custom& custom, v1::OrthogonalizeOptions* options) {
  v1::Custom* message = options->mutable_custom();
  Encode(custom.coefficients, message->mutable_steps());
  message->set_normalization(Encode(custom.normalization));
  message->set_safety_factor(custom.safety_factor);
  message->set_min_norm(custom.min_norm);
}

template <typename T>
std::optional<T> If(bool present, T value) {
  return present ? std::optional(value) : std::nullopt;
}

absl::StatusOr<Precision> Decode(v1::Precision precision) {
  if (!v1::Precision_IsValid(precision)) return Invalid("unknown precision ", precision);
  return static_cast<Precision>(precision);
}

absl::StatusOr<Method> Decode(v1::Method method) {
  if (!v1::Method_IsValid(method)) {
    return Invalid("unknown method ", method, "; use polynomial or fastest");
  }
  return static_cast<Method>(method);
}

// Of a response. A server that names none has only polynomials.
Method DecodeChosen(v1::Method method) {
  return method == v1::METHOD_DEFAULT ? Method::kPolynomial
                                      : Decode(method).value_or(Method::kFastest);
}

absl::StatusOr<Normalization> Decode(v1::Normalization normalization, Normalization fallback) {
  if (!v1::Normalization_IsValid(normalization))
    return Invalid("unknown normalization ", normalization);
  return normalization == v1::NORMALIZATION_DEFAULT ? fallback
                                                    : static_cast<Normalization>(normalization - 1);
}

Interval Decode(const v1::Interval& message) { return {message.lower(), message.upper()}; }

Coefficients Decode(const Polynomials& message) {
  Coefficients steps;
  for (const v1::Polynomial& p : message)
    steps.emplace_back(p.coefficients().begin(), p.coefficients().end());
  return steps;
}

std::vector<Circuit> Decode(const google::protobuf::RepeatedPtrField<v1::Circuit>& messages) {
  std::vector<Circuit> circuits;
  for (const v1::Circuit& message : messages) {
    Circuit circuit{.weight = message.weight(), .linear = message.linear()};
    for (const v1::Operation& m : message.operations()) {
      circuit.operations.push_back({static_cast<Circuit::Operation::Kind>(m.kind()), m.left(),
                                    m.right(), m.shift(), m.a(), m.b(), m.addend(), m.c()});
    }
    circuits.push_back(std::move(circuit));
  }
  return circuits;
}

// An option that a newer client set, and that this release ignored, could change the result.
absl::Status CheckKnown(const google::protobuf::Message& message) {
  const auto& unknown = message.GetReflection()->GetUnknownFields(message);
  if (unknown.empty()) return absl::OkStatus();
  return WithReason(
      kReasonUnknownField,
      Invalid(message.GetDescriptor()->name(), " has field ", unknown.field(0).number(),
              ", which server version " CANS_VERSION " ", kWordsOfUnknownField));
}

}  // namespace

v1::DType ToProto(DType dtype) { return static_cast<v1::DType>(static_cast<int>(dtype) + 1); }

v1::OrthogonalizeOptions ToProto(const OrthogonalizeOptions& options) {
  v1::OrthogonalizeOptions message;
  std::visit([&](const auto& mode) { Encode(mode, &message); }, options.mode);
  message.set_compress(options.compress);
  message.set_precision(Encode(options.precision));
  message.set_method(Encode(options.method));
  return message;
}

v1::RetractOptions ToProto(const RetractOptions& options) {
  v1::RetractOptions message;
  message.set_step_size(options.step_size);
  message.set_project(options.project);
  if (options.tolerance) message.set_tolerance(*options.tolerance);
  message.set_precision(Encode(options.precision));
  message.set_method(Encode(options.method));
  return message;
}

v1::PolarOptions ToProto(const PolarOptions& options) {
  v1::PolarOptions message;
  message.set_side(static_cast<v1::Side>(options.side));
  return message;
}

v1::Report ToProto(const Report& report) {
  v1::Report message;
  message.set_steps(report.steps);
  message.set_matmuls(report.matmuls);
  message.set_scale(report.scale);
  Encode(report.interval, message.mutable_interval());
  if (report.delta) message.set_delta(*report.delta);
  if (report.tolerance) message.set_tolerance(*report.tolerance);
  if (report.residual) message.set_residual(*report.residual);
  message.set_converged(report.converged);
  message.set_unconverged_matrices(report.unconverged_matrices);
  message.set_zero_matrices(report.zero_matrices);
  message.set_precision(Encode(report.precision));
  message.set_backend(report.backend);
  message.set_batch_size(report.batch_size);
  message.set_queue_seconds(report.queue_seconds);
  message.set_compute_seconds(report.compute_seconds);
  message.set_method(Encode(report.method));
  message.set_integer_matrices(report.integer_matrices);
  return message;
}

v1::GetScheduleRequest ToProto(const ScheduleQuery& query) {
  v1::GetScheduleRequest message;
  if (query.interval) Encode(*query.interval, message.mutable_interval());
  if (query.steps) message.set_steps(*query.steps);
  if (query.delta) message.set_delta(*query.delta);
  message.mutable_degrees()->Add(query.degrees.begin(), query.degrees.end());
  message.set_precision(Encode(query.precision));
  message.set_method(Encode(query.method));
  return message;
}

v1::GetScheduleResponse ToProto(const Schedule& schedule) {
  v1::GetScheduleResponse message;
  Encode(schedule.coefficients, message.mutable_steps());
  Encode(schedule.interval, message.mutable_interval());
  message.set_delta(schedule.delta);
  message.set_slope_at_zero(schedule.slope_at_zero);
  message.set_matmuls(schedule.matmuls);
  message.set_precision(Encode(schedule.precision));
  for (const Circuit& circuit : schedule.circuits) Encode(circuit, message.add_circuits());
  message.set_method(Encode(schedule.method));
  return message;
}

v1::GetServerInfoResponse ToProto(const ServerInfo& info) {
  v1::GetServerInfoResponse message;
  message.set_version(info.version);
  message.set_backend(info.backend);
  for (const std::string& device : info.devices) message.add_devices(device);
  for (const std::string& warning : info.warnings) message.add_warnings(warning);
  v1::Limits* limits = message.mutable_limits();
  limits->set_memory_budget_bytes(info.limits.memory_budget_bytes);
  limits->set_max_message_bytes(info.limits.max_message_bytes);
  limits->set_max_rank(info.limits.max_rank);
  limits->set_max_steps(info.limits.max_steps);
  limits->set_max_degree(info.limits.max_degree);
  limits->set_max_streams(info.limits.max_streams);
  limits->set_max_jobs_per_stream(info.limits.max_jobs_per_stream);
  limits->set_max_uploads_per_stream(info.limits.max_uploads_per_stream);
  limits->set_stall_timeout_seconds(info.limits.stall_timeout_seconds);
  if (!info.load) return message;
  v1::Load* load = message.mutable_load();
  load->set_open_streams(info.load->open_streams);
  load->set_waiting_jobs(info.load->waiting_jobs);
  load->set_memory_reserved_bytes(info.load->memory_reserved_bytes);
  load->set_memory_resident_bytes(info.load->memory_resident_bytes);
  for (const double share : info.load->devices_busy) load->add_devices_busy(share);
  return message;
}

absl::StatusOr<DType> FromProto(v1::DType dtype) {
  if (dtype == v1::DTYPE_UNSPECIFIED || !v1::DType_IsValid(dtype)) {
    return Invalid("element type ", dtype, " is not one of bf16, f16, f32 and f64");
  }
  return static_cast<DType>(dtype - 1);
}

absl::StatusOr<OrthogonalizeOptions> FromProto(const v1::OrthogonalizeOptions& message) {
  CANS_RETURN_IF_ERROR(CheckKnown(message));
  OrthogonalizeOptions options{.compress = message.compress()};
  CANS_ASSIGN_OR_RETURN(options.precision, Decode(message.precision()));
  CANS_ASSIGN_OR_RETURN(options.method, Decode(message.method()));
  if (message.has_budget()) {
    const v1::Budget& m = message.budget();
    CANS_RETURN_IF_ERROR(CheckKnown(m));
    auto& budget = options.mode.emplace<Budget>();
    budget.steps = If(m.has_steps(), m.steps());
    if (m.has_delta()) budget.delta = m.delta();
    budget.min_norm = m.min_norm();
    budget.max_gain = m.max_gain();
    budget.degrees.assign(m.degrees().begin(), m.degrees().end());
    CANS_ASSIGN_OR_RETURN(budget.normalization, Decode(m.normalization(), budget.normalization));
  } else if (message.has_preset()) {
    const v1::Preset& m = message.preset();
    CANS_RETURN_IF_ERROR(CheckKnown(m));
    options.mode = Preset{m.name(), If(m.has_steps(), m.steps())};
  } else if (message.has_custom()) {
    const v1::Custom& m = message.custom();
    CANS_RETURN_IF_ERROR(CheckKnown(m));
    auto& custom = options.mode.emplace<Custom>();
    custom.coefficients = Decode(m.steps());
    if (m.has_safety_factor()) custom.safety_factor = m.safety_factor();
    custom.min_norm = m.min_norm();
    CANS_ASSIGN_OR_RETURN(custom.normalization, Decode(m.normalization(), custom.normalization));
  } else {
    const v1::Exact& m = message.exact();
    CANS_RETURN_IF_ERROR(CheckKnown(m));
    options.mode =
        Exact{If(m.has_tolerance(), m.tolerance()), If(m.has_interval(), Decode(m.interval())),
              If(m.has_degree(), m.degree())};
  }
  return options;
}

absl::StatusOr<RetractOptions> FromProto(const v1::RetractOptions& message) {
  CANS_RETURN_IF_ERROR(CheckKnown(message));
  RetractOptions options{.project = message.project(),
                         .tolerance = If(message.has_tolerance(), message.tolerance())};
  if (message.has_step_size()) options.step_size = message.step_size();
  CANS_ASSIGN_OR_RETURN(options.precision, Decode(message.precision()));
  CANS_ASSIGN_OR_RETURN(options.method, Decode(message.method()));
  return options;
}

absl::StatusOr<PolarOptions> FromProto(const v1::PolarOptions& message) {
  CANS_RETURN_IF_ERROR(CheckKnown(message));
  if (!v1::Side_IsValid(message.side())) return Invalid("side ", message.side(), " is unknown");
  return PolarOptions{static_cast<Side>(message.side())};
}

absl::Status Check(const v1::NearestRotationOptions& message) { return CheckKnown(message); }

absl::StatusOr<ScheduleQuery> FromProto(const v1::GetScheduleRequest& message) {
  CANS_RETURN_IF_ERROR(CheckKnown(message));
  ScheduleQuery query{.interval = If(message.has_interval(), Decode(message.interval())),
                      .steps = If(message.has_steps(), message.steps()),
                      .delta = If(message.has_delta(), message.delta()),
                      .degrees = {message.degrees().begin(), message.degrees().end()}};
  CANS_ASSIGN_OR_RETURN(query.precision, Decode(message.precision()));
  CANS_ASSIGN_OR_RETURN(query.method, Decode(message.method()));
  return query;
}

Report FromProto(const v1::Report& message) {
  return {.steps = message.steps(),
          .matmuls = message.matmuls(),
          .scale = message.scale(),
          .interval = Decode(message.interval()),
          .delta = If(message.has_delta(), message.delta()),
          .tolerance = If(message.has_tolerance(), message.tolerance()),
          .residual = If(message.has_residual(), message.residual()),
          .converged = message.converged(),
          .unconverged_matrices = message.unconverged_matrices(),
          .zero_matrices = message.zero_matrices(),
          .precision = Decode(message.precision()).value_or(Precision::kAuto),
          .backend = message.backend(),
          .batch_size = message.batch_size(),
          .queue_seconds = message.queue_seconds(),
          .compute_seconds = message.compute_seconds(),
          .method = DecodeChosen(message.method()),
          .integer_matrices = message.integer_matrices()};
}

Schedule FromProto(const v1::GetScheduleResponse& message) {
  return {.coefficients = Decode(message.steps()),
          .interval = Decode(message.interval()),
          .delta = message.delta(),
          .slope_at_zero = message.slope_at_zero(),
          .matmuls = message.matmuls(),
          .precision = Decode(message.precision()).value_or(Precision::kAuto),
          .circuits = Decode(message.circuits()),
          .method = DecodeChosen(message.method())};
}

ServerInfo FromProto(const v1::GetServerInfoResponse& message) {
  const v1::Limits& limits = message.limits();
  ServerInfo info = {
      message.version(),
      message.backend(),
      {message.devices().begin(), message.devices().end()},
      {limits.memory_budget_bytes(), limits.max_message_bytes(), limits.max_rank(),
       limits.max_steps(), limits.max_degree(), limits.max_streams(), limits.max_jobs_per_stream(),
       limits.max_uploads_per_stream(), limits.stall_timeout_seconds()},
      {message.warnings().begin(), message.warnings().end()}};
  if (const v1::Load& load = message.load(); message.has_load()) {
    info.load = {load.open_streams(),
                 load.waiting_jobs(),
                 load.memory_reserved_bytes(),
                 load.memory_resident_bytes(),
                 {load.devices_busy().begin(), load.devices_busy().end()}};
  }
  return info;
}

}  // namespace cans::wire
