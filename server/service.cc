#include "server/service.h"

#include <cstring>
#include <future>

#include "cans/v1/orthogonalizer.grpc.pb.h"
#include "core/schedule/query.h"
#include "proto/convert.h"
#include "proto/frame.h"
#include "proto/retry.h"
#include "server/packing.h"
#include "server/stream_session.h"

namespace cans::server {
namespace {

constexpr size_t kMaxClientIdBytes = 64;

absl::string_view Metadata(const grpc::ServerContext& context, const char* key) {
  const auto found = context.client_metadata().find(key);
  if (found == context.client_metadata().end()) return "";
  return {found->second.data(), found->second.size()};
}

std::shared_ptr<Caller> CallerOf(const grpc::ServerContext& context) {
  auto caller = std::make_shared<Caller>();
  const absl::string_view id = Metadata(context, kClientIdKey).substr(0, kMaxClientIdBytes);
  caller->address = context.peer();
  caller->client = id.empty() ? caller->address : std::string(id);
  caller->name = std::string(Metadata(context, kClientNameKey).substr(0, kMaxClientNameBytes));
  // Without its port, so that a client keeps its name when it connects again.
  if (caller->name.empty()) caller->name = caller->address.substr(0, caller->address.rfind(':'));
  caller->deadline = absl::FromChrono(context.deadline());
  return caller;
}

Security::Proofs ProofsOf(const grpc::ServerContext& context) {
  const auto certificates = [&context] {
    std::string chain;
    for (const char* key : {"x509_pem_cert", "x509_pem_cert_chain"}) {
      for (const grpc::string_ref& pem : context.auth_context()->FindPropertyValues(key))
        chain.append(pem.data(), pem.size());
    }
    return chain;
  };
  return {Metadata(context, "authorization"), certificates};
}

grpc::Status Reply(grpc::ServerContext& context, const absl::Status& status) {
  if (IsRetryable(status)) context.AddTrailingMetadata(kRetryableKey, "1");
  if (const std::string reason = ReasonOf(status); !reason.empty())
    context.AddTrailingMetadata(kReasonKey, reason);
  return {static_cast<grpc::StatusCode>(status.code()), std::string(status.message())};
}

// Checked before admission, so that a lying shape reserves nothing.
absl::Status CheckTensors(const v1::JobHeader& header, const v1::Tensor& input,
                          const v1::Tensor* step) {
  CANS_ASSIGN_OR_RETURN(const DType dtype, wire::FromProto(input.dtype()));
  const std::span<const int64_t> shape(input.shape().data(), input.shape_size());
  CANS_ASSIGN_OR_RETURN(const MatrixStack stack, AsMatrices(dtype, shape));
  if (header.orthogonalize().compress()) {
    if (input.data().size() == wire::PackedBytes(stack)) return absl::OkStatus();
    return Invalid("with compress, [", absl::StrJoin(shape, ", "), "] needs ",
                   wire::PackedBytes(stack), " bytes, but has ", input.data().size());
  }
  CANS_RETURN_IF_ERROR(CheckTensorBytes(dtype, shape, input.data().size()));
  if (header.has_polar()) {
    constexpr size_t kOtherFieldsBytes = 1024;
    const Side side = header.polar().side() == v1::SIDE_LEFT ? Side::kLeft : Side::kRight;
    CANS_ASSIGN_OR_RETURN(const size_t bytes,
                          TensorBytes(SizeOf(dtype), HermitianShape(shape, side)));
    if (stack.bytes() + bytes + kOtherFieldsBytes > wire::kMaxMessageBytes) {
      return Invalid("U and H have ", stack.bytes() + bytes,
                     " bytes, which do not fit one message; use Process");
    }
  }
  if (step == nullptr) return absl::OkStatus();
  if (step->dtype() != input.dtype() || !std::ranges::equal(step->shape(), shape)) {
    return Invalid("the step must have the point's type and shape");
  }
  return WithContext("the step", CheckTensorBytes(dtype, shape, step->data().size()));
}

using RawStream = grpc::ServerReaderWriter<grpc::ByteBuffer, grpc::ByteBuffer>;

class GrpcPeer final : public Peer {
 public:
  GrpcPeer(grpc::ServerContext& context, RawStream& stream, const Security& security)
      : context_(context), stream_(stream), security_(security), proofs_(ProofsOf(context)) {}

  bool Read(grpc::ByteBuffer& message) override { return stream_.Read(&message); }
  bool Write(const grpc::ByteBuffer& message) override { return stream_.Write(message); }
  bool IsCancelled() const override { return context_.IsCancelled(); }
  void Cancel() override { context_.TryCancel(); }
  absl::Status Authenticate() override { return security_.Authenticate(proofs_); }

 private:
  grpc::ServerContext& context_;
  RawStream& stream_;
  const Security& security_;
  Security::Proofs proofs_;
};

class Service final : public v1::Orthogonalizer::Service {
 public:
  Service(Pipeline& pipeline, const Security& security) : pipeline_(pipeline), security_(security) {
    // Process, the first method, takes its messages as raw buffers: see proto/frame.h.
    MarkMethodStreamed(
        0, new grpc::internal::BidiStreamingHandler<Service, grpc::ByteBuffer, grpc::ByteBuffer>(
               &Service::ProcessRaw, this));
  }

  grpc::Status Orthogonalize(grpc::ServerContext* context, const v1::OrthogonalizeRequest* request,
                             v1::OrthogonalizeResponse* response) override {
    v1::JobHeader header;
    header.set_name(request->name());
    *header.mutable_orthogonalize() = request->options();
    return Unary(*context, header, request->tensor(), nullptr, *response);
  }

  grpc::Status Retract(grpc::ServerContext* context, const v1::RetractRequest* request,
                       v1::RetractResponse* response) override {
    v1::JobHeader header;
    header.set_name(request->name());
    *header.mutable_retract() = request->options();
    return Unary(*context, header, request->point(),
                 request->has_step() ? &request->step() : nullptr, *response);
  }

  grpc::Status Polar(grpc::ServerContext* context, const v1::PolarRequest* request,
                     v1::PolarResponse* response) override {
    v1::JobHeader header;
    header.set_name(request->name());
    *header.mutable_polar() = request->options();
    return Unary(*context, header, request->tensor(), nullptr, *response);
  }

  grpc::Status NearestRotation(grpc::ServerContext* context,
                               const v1::NearestRotationRequest* request,
                               v1::NearestRotationResponse* response) override {
    v1::JobHeader header;
    header.set_name(request->name());
    *header.mutable_nearest_rotation() = request->options();
    return Unary(*context, header, request->tensor(), nullptr, *response);
  }

  grpc::Status GetSchedule(grpc::ServerContext* context, const v1::GetScheduleRequest* request,
                           v1::GetScheduleResponse* response) override {
    return Counted(*context, Operation::kSchedule, [&]() -> absl::Status {
      CANS_ASSIGN_OR_RETURN(const ScheduleQuery query, wire::FromProto(*request));
      CANS_ASSIGN_OR_RETURN(const Schedule schedule, FindSchedule(query, pipeline_.cache()));
      *response = wire::ToProto(schedule);
      return absl::OkStatus();
    });
  }

  grpc::Status GetServerInfo(grpc::ServerContext* context,
                             const v1::GetServerInfoRequest* /*request*/,
                             v1::GetServerInfoResponse* response) override {
    return Counted(*context, Operation::kInfo, [&] {
      *response = wire::ToProto(pipeline_.Info());
      return absl::OkStatus();
    });
  }

 private:
  grpc::Status ProcessRaw(grpc::ServerContext* context, RawStream* stream) {
    return Counted(*context, Operation::kStream, [&]() -> absl::Status {
      CANS_ASSIGN_OR_RETURN(const auto place, pipeline_.OpenStream());
      GrpcPeer peer(*context, *stream, security_);
      return ServeStream(pipeline_, peer, CallerOf(*context));
    });
  }

  absl::Status Authenticate(const grpc::ServerContext& context) const {
    Security::Proofs proofs = ProofsOf(context);
    return security_.Authenticate(proofs);
  }

  grpc::Status Counted(grpc::ServerContext& context, Operation operation,
                       absl::FunctionRef<absl::Status()> handle) {
    absl::Status status = Authenticate(context);
    if (status.ok()) status = handle();
    pipeline_.Record(operation, *CallerOf(context), status);
    return Reply(context, status);
  }

  template <typename Response>
  grpc::Status Unary(grpc::ServerContext& context, v1::JobHeader& header, const v1::Tensor& input,
                     const v1::Tensor* step, Response& response) {
    const std::shared_ptr<Caller> caller = CallerOf(context);
    const auto place = pipeline_.OpenStream();
    absl::Status refusal = Authenticate(context);
    refusal.Update(place.status());
    if (refusal.ok()) refusal = CheckTensors(header, input, step);

    JobPtr job;
    if (refusal.ok()) {
      header.set_dtype(input.dtype());
      *header.mutable_shape() = input.shape();
      header.set_has_step(step != nullptr);
      const Watchdog::Registration watch = pipeline_.watchdog().Watch([&] {
        if (context.IsCancelled()) caller->cancelled = true;
      });
      job = pipeline_.Admit(header, caller);
      if (job->status.ok()) Compute(job, input, step);
    } else {
      job = Admission::Describe(header, caller);
      job->status = refusal;
    }
    const absl::Status answer = pipeline_.Conclude(*job);
    if (answer.ok()) {
      const auto fill = [&](v1::Tensor* tensor, const std::vector<int64_t>& shape,
                            const std::byte* data, size_t bytes) {
        tensor->set_dtype(input.dtype());
        tensor->mutable_shape()->Add(shape.begin(), shape.end());
        tensor->set_data(data, bytes);
      };
      fill(response.mutable_tensor(), job->shape, job->download(),
           job->download_bytes() - job->hermitian_bytes);
      if constexpr (std::is_same_v<Response, v1::PolarResponse>) {
        fill(response.mutable_hermitian(), HermitianShape(job->shape, SideOf(job->plan.goal)),
             job->hermitian(), job->hermitian_bytes);
      }
      *response.mutable_report() = wire::ToProto(job->report);
    }
    pipeline_.Record(*job, answer);
    return Reply(context, answer);
  }

  void Compute(const JobPtr& job, const v1::Tensor& input, const v1::Tensor* step) {
    std::memcpy(job->upload(), input.data().data(), input.data().size());
    if (step != nullptr) std::memcpy(job->step(), step->data().data(), step->data().size());
    job->status = UnpackInput(*job);
    if (!job->status.ok()) {
      job->data = nullptr;  // It holds what an earlier job left.
      return;
    }
    const auto finished = std::make_shared<std::promise<void>>();
    job->done = [finished](const JobPtr&) { finished->set_value(); };
    pipeline_.Submit(job);
    finished->get_future().wait();
  }

  Pipeline& pipeline_;
  const Security& security_;
};

}  // namespace

std::shared_ptr<grpc::Service> MakeService(Pipeline& pipeline, const Security& security) {
  return std::make_shared<Service>(pipeline, security);
}

}  // namespace cans::server
