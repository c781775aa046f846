#include "server/admission.h"

#include "absl/strings/escaping.h"
#include "absl/time/clock.h"
#include "core/polar/report.h"
#include "proto/blocks.h"
#include "proto/convert.h"

namespace cans::server {
namespace {

constexpr size_t kMaxNameBytes = 256;
constexpr size_t kJobOverheadBytes = size_t{16} << 10;  // Its plan, its key and its bookkeeping.
// These keep a passing job's workspace, which is outside the budget, to a few megabytes.
constexpr int64_t kMaxSmallRows = 1 << 14;
constexpr int64_t kMaxSmallElements = 1 << 18;

std::string SafeName(const std::string& name) {
  size_t length = std::min(name.size(), kMaxNameBytes);
  while (length > 0 && length < name.size() && (name[length] & 0xc0) == 0x80)
    --length;  // Whole characters.
  return absl::Utf8SafeCHexEscape(name.substr(0, length));
}

Operation OperationOf(const v1::JobHeader& header) {
  if (header.has_polar()) return Operation::kPolar;
  if (header.has_nearest_rotation()) return Operation::kNearestRotation;
  return header.has_retract() ? Operation::kRetract : Operation::kOrthogonalize;
}

absl::StatusOr<Request::Options> OptionsOf(const v1::JobHeader& header) {
  if (header.has_retract()) return wire::FromProto(header.retract());
  if (header.has_step()) return Invalid("only a retraction has a step");
  if (header.has_polar()) {
    CANS_ASSIGN_OR_RETURN(const PolarOptions polar, wire::FromProto(header.polar()));
    return GoalOf(polar.side);
  }
  if (!header.has_nearest_rotation()) return wire::FromProto(header.orthogonalize());
  CANS_RETURN_IF_ERROR(wire::Check(header.nearest_rotation()));
  return Goal::kRotation;
}

// Encoded again, so that a default gives one key whether or not the caller spelled it out.
struct KeyOf {
  std::string operator()(Goal goal) const { return absl::StrCat(static_cast<int>(goal)); }
  std::string operator()(const auto& options) const {
    return wire::ToProto(options).SerializeAsString();
  }
};

bool IsSmall(const Plan& plan) {
  const int64_t order = plan.completion.cols;  // Of H.
  return Work(plan) <= kSmallWork && plan.layout.rows <= kMaxSmallRows &&
         plan.layout.rows * plan.layout.cols <= kMaxSmallElements &&
         order * order <= kMaxSmallElements;
}

}  // namespace

Admission::Admission(std::vector<Backend*> backends, ScheduleCache& cache,
                     std::shared_ptr<MemoryBudget> budget, std::shared_ptr<BufferPool> buffers,
                     absl::Duration timeout)
    : backends_(std::move(backends)),
      traits_(backends_.front()->info().traits),
      cache_(cache),
      budget_(std::move(budget)),
      buffers_(std::move(buffers)),
      timeout_(timeout) {
  for (const Backend* backend : backends_) {
    traits_.inverts &= backend->info().traits.inverts;
    traits_.integer_speed = std::min(traits_.integer_speed, backend->info().traits.integer_speed);
    for (size_t i = 0; i < traits_.speed.size(); ++i) {
      traits_.speed[i] = std::min(traits_.speed[i], backend->info().traits.speed[i]);
    }
  }
}

JobPtr Admission::Describe(const v1::JobHeader& header, std::shared_ptr<Caller> caller) {
  auto job = std::make_shared<Job>();
  job->name = SafeName(header.name());
  job->operation = OperationOf(header);
  job->caller = std::move(caller);
  job->arrived = absl::Now();
  return job;
}

JobPtr Admission::Admit(const v1::JobHeader& header, std::shared_ptr<Caller> caller,
                        size_t uploads) const {
  JobPtr job = Describe(header, std::move(caller));
  job->status = Prepare(header, uploads, *job);
  return job;
}

absl::Status Admission::Prepare(const v1::JobHeader& header, size_t uploads, Job& job) const {
  if (!(header.timeout_seconds() >= 0))
    return Invalid("timeout ", header.timeout_seconds(), " is not zero or more");
  if (!header.GetReflection()->GetUnknownFields(header).empty()) {
    return WithReason(kReasonUnknownField,
                      Invalid("the header has a field that server version " CANS_VERSION " ",
                              kWordsOfUnknownField));
  }
  job.deadline = job.caller->deadline;
  if (header.timeout_seconds() > 0) {
    job.deadline = std::min(job.deadline, job.arrived + absl::Seconds(header.timeout_seconds()));
  }

  Request request{.has_step = header.has_step()};
  CANS_ASSIGN_OR_RETURN(request.dtype, wire::FromProto(header.dtype()));
  CANS_ASSIGN_OR_RETURN(
      job.stack,
      AsMatrices(request.dtype, {header.shape().data(), static_cast<size_t>(header.shape_size())}));
  job.shape.assign(header.shape().begin(), header.shape().end());
  request.rows = job.stack.rows;
  request.cols = job.stack.cols;
  CANS_ASSIGN_OR_RETURN(request.options, OptionsOf(header));
  CANS_ASSIGN_OR_RETURN(job.plan, MakePlan(request, traits_, cache_));
  CANS_ASSIGN_OR_RETURN(job.hermitian_bytes, HermitianBytes(job.plan, job.shape));
  if (header.orthogonalize().compress()) {
    CANS_RETURN_IF_ERROR(wire::CheckPackable(request.dtype));
    job.packed_bytes = wire::PackedBytes(job.stack);
  }
  job.small = IsSmall(job.plan);
  job.report = ReportOf(job.plan, {});
  job.report.backend = backends_.front()->info().name;
  job.key =
      absl::StrCat(request.options.index(), request.has_step, Name(request.dtype), " ",
                   request.rows, " ", request.cols, " ", std::visit(KeyOf{}, request.options));

  if (job.stack.count > 0) job.workspace = WorkspaceBytes(job.plan, *backends_.front());
  const MemoryBudget::Need need{
      .data = BufferPool::Footprint(job.data_bytes()) +
              (job.packed_bytes > 0 ? BufferPool::Footprint(job.packed_bytes) : 0) +
              kJobOverheadBytes,
      .workspace = job.workspace * backends_.size()};
  CANS_ASSIGN_OR_RETURN(job.reservation, budget_->Reserve(need,
                                                          {.client = job.caller->client,
                                                           .stalled = uploads,
                                                           .patience = timeout_,
                                                           .deadline = job.deadline},
                                                          job.caller->cancelled));
  CANS_ASSIGN_OR_RETURN(job.data, buffers_->Acquire(job.data_bytes()));
  ZeroHermitianIfEmpty(job.matrices(), job.shape);
  if (job.packed_bytes > 0) {
    CANS_ASSIGN_OR_RETURN(job.packed, buffers_->Acquire(job.packed_bytes));
  }
  return absl::OkStatus();
}

}  // namespace cans::server
