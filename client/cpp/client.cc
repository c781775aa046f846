#include "cans/client.h"

#include "absl/time/clock.h"
#include "client/cpp/dispatcher.h"
#include "core/base/shape.h"
#include "proto/convert.h"

namespace cans {
namespace {

using client::Connection;

// Up to here, a unary call on the caller's own thread is quicker than the hand-over to a stream.
constexpr size_t kMaxUnaryBytes = size_t{256} << 10;
constexpr size_t kMaxCachedSchedules = 1024;

void Encode(const Tensor& tensor, v1::Tensor* message) {
  message->set_dtype(wire::ToProto(tensor.dtype()));
  message->mutable_shape()->Add(tensor.shape().begin(), tensor.shape().end());
  if (!tensor.bytes().empty()) message->set_data(tensor.bytes().data(), tensor.bytes().size());
}

template <typename Response>
absl::StatusOr<Result> Decode(const Tensor& input, const Response& response) {
  auto tensor = Tensor::Copy(input.dtype(), input.shape(),
                             std::as_bytes(std::span(response.tensor().data())));
  if (!tensor.ok())
    return absl::InternalError(absl::StrCat("the server's result: ", tensor.status().message()));
  return Result{*std::move(tensor), wire::FromProto(response.report())};
}

}  // namespace

class Client::State {
 public:
  explicit State(std::unique_ptr<Connection> connection) : connection_(std::move(connection)) {}

  const Connection& connection() const { return *connection_; }

  template <typename Answer = Result>
  std::future<absl::StatusOr<Answer>> Submit(v1::JobHeader header, const Tensor& input,
                                             const std::optional<Tensor>& step,
                                             const CallOptions& options) {
    header.set_name(options.name);
    header.set_dtype(wire::ToProto(input.dtype()));
    header.mutable_shape()->Add(input.shape().begin(), input.shape().end());
    header.set_has_step(step.has_value());
    const absl::Time deadline = absl::Now() + options.timeout;
    const auto promise = std::make_shared<std::promise<absl::StatusOr<Answer>>>();
    auto future = promise->get_future();
    const auto deliver = [promise,
                          on_done = options.on_done](absl::StatusOr<Decomposition> result) {
      promise->set_value(std::move(result));
      if (on_done) on_done();
    };
    const client::CallPtr call(new client::Call{
        std::move(header), input, step, deadline, {connection_->retry_for(), deadline}, deliver});
    if (const absl::Status status = step ? CheckStepMatches(input, *step) : absl::OkStatus();
        !status.ok()) {
      deliver(WithContext(options.name, status));
      return future;
    }
    std::call_once(started_, [&] { dispatcher_.emplace(*connection_); });
    dispatcher_->Submit(call);
    return future;
  }

  std::optional<Schedule> Recall(const std::string& key) {
    const std::lock_guard lock(mutex_);
    const auto found = schedules_.find(key);
    return found == schedules_.end() ? std::nullopt : std::optional(found->second);
  }

  void Remember(const std::string& key, const Schedule& schedule) {
    const std::lock_guard lock(mutex_);
    if (schedules_.size() >= kMaxCachedSchedules) schedules_.clear();
    schedules_[key] = schedule;
  }

 private:
  const std::unique_ptr<Connection> connection_;
  std::once_flag started_;
  std::optional<client::Dispatcher> dispatcher_;  // Its threads start with the first streamed job.
  std::mutex mutex_;
  std::map<std::string, Schedule> schedules_;
};

Client::Client(std::unique_ptr<State> state) : state_(std::move(state)) {}
Client::Client(Client&& other) noexcept = default;
Client& Client::operator=(Client&& other) noexcept = default;
Client::~Client() = default;

absl::StatusOr<Client> Client::Connect(const ClientOptions& options) {
  return FromChannel(nullptr, options);
}

// NOLINTNEXTLINE(performance-unnecessary-value-param): the signature is a released one.
absl::StatusOr<Client> Client::FromChannel(std::shared_ptr<grpc::Channel> channel,
                                           const ClientOptions& options) {
  CANS_ASSIGN_OR_RETURN(auto connection, Connection::Open(options, channel));
  return Client(std::make_unique<State>(std::move(connection)));
}

absl::StatusOr<Result> Client::Orthogonalize(const Tensor& tensor,
                                             const OrthogonalizeOptions& options,
                                             const CallOptions& call) {
  if (tensor.bytes().size() > kMaxUnaryBytes || options.compress)
    return OrthogonalizeAsync(tensor, options, {call.name, call.timeout}).get();
  v1::OrthogonalizeRequest request;
  Encode(tensor, request.mutable_tensor());
  *request.mutable_options() = wire::ToProto(options);
  request.set_name(call.name);
  v1::OrthogonalizeResponse response;
  CANS_RETURN_IF_ERROR(state_->connection().Call(
      call.timeout, [&](Connection::Stub& stub, grpc::ClientContext* context) {
        return stub.Orthogonalize(context, request, &response);
      }));
  return Decode(tensor, response);
}

Client::Future Client::OrthogonalizeAsync(const Tensor& tensor, const OrthogonalizeOptions& options,
                                          const CallOptions& call) {
  v1::JobHeader header;
  *header.mutable_orthogonalize() = wire::ToProto(options);
  return state_->Submit(std::move(header), tensor, std::nullopt, call);
}

std::vector<absl::StatusOr<Result>> Client::OrthogonalizeMany(std::span<const Tensor> tensors,
                                                              const OrthogonalizeOptions& options,
                                                              const CallOptions& call) {
  std::vector<Future> futures;
  for (const Tensor& tensor : tensors) {
    const std::string name =
        absl::StrCat(call.name.empty() ? "tensors" : call.name, "[", futures.size(), "]");
    futures.push_back(OrthogonalizeAsync(tensor, options, {name, call.timeout}));
  }
  std::vector<absl::StatusOr<Result>> results;
  results.reserve(futures.size());
  for (Future& future : futures) results.push_back(future.get());
  return results;
}

absl::StatusOr<Result> Client::Retract(const Tensor& point, const std::optional<Tensor>& step,
                                       const RetractOptions& options, const CallOptions& call) {
  if (step) CANS_RETURN_IF_ERROR(WithContext(call.name, CheckStepMatches(point, *step)));
  if (point.bytes().size() > kMaxUnaryBytes)
    return RetractAsync(point, step, options, {call.name, call.timeout}).get();
  v1::RetractRequest request;
  Encode(point, request.mutable_point());
  if (step) Encode(*step, request.mutable_step());
  *request.mutable_options() = wire::ToProto(options);
  request.set_name(call.name);
  v1::RetractResponse response;
  CANS_RETURN_IF_ERROR(state_->connection().Call(
      call.timeout, [&](Connection::Stub& stub, grpc::ClientContext* context) {
        return stub.Retract(context, request, &response);
      }));
  return Decode(point, response);
}

Client::Future Client::RetractAsync(const Tensor& point, const std::optional<Tensor>& step,
                                    const RetractOptions& options, const CallOptions& call) {
  v1::JobHeader header;
  *header.mutable_retract() = wire::ToProto(options);
  return state_->Submit(std::move(header), point, step, call);
}

absl::StatusOr<Decomposition> Client::Polar(const Tensor& tensor, const PolarOptions& options,
                                            const CallOptions& call) {
  return PolarAsync(tensor, options, {call.name, call.timeout}).get();
}

Client::PolarFuture Client::PolarAsync(const Tensor& tensor, const PolarOptions& options,
                                       const CallOptions& call) {
  v1::JobHeader header;
  *header.mutable_polar() = wire::ToProto(options);
  return state_->Submit<Decomposition>(std::move(header), tensor, std::nullopt, call);
}

absl::StatusOr<Result> Client::NearestRotation(const Tensor& tensor, const CallOptions& call) {
  return NearestRotationAsync(tensor, {call.name, call.timeout}).get();
}

Client::Future Client::NearestRotationAsync(const Tensor& tensor, const CallOptions& call) {
  v1::JobHeader header;
  header.mutable_nearest_rotation();
  return state_->Submit(std::move(header), tensor, std::nullopt, call);
}

absl::StatusOr<Schedule> Client::GetSchedule(const ScheduleQuery& query, const CallOptions& call) {
  const v1::GetScheduleRequest request = wire::ToProto(query);
  const std::string key = request.SerializeAsString();
  if (std::optional<Schedule> known = call.use_cache ? state_->Recall(key) : std::nullopt)
    return *std::move(known);
  v1::GetScheduleResponse response;
  CANS_RETURN_IF_ERROR(state_->connection().Call(
      call.timeout, [&](Connection::Stub& stub, grpc::ClientContext* context) {
        return stub.GetSchedule(context, request, &response);
      }));
  Schedule schedule = wire::FromProto(response);
  state_->Remember(key, schedule);
  return schedule;
}

absl::StatusOr<ServerInfo> Client::GetServerInfo(const CallOptions& call) {
  v1::GetServerInfoResponse response;
  CANS_RETURN_IF_ERROR(state_->connection().Call(
      call.timeout, [&](Connection::Stub& stub, grpc::ClientContext* context) {
        return stub.GetServerInfo(context, {}, &response);
      }));
  return wire::FromProto(response);
}

}  // namespace cans
