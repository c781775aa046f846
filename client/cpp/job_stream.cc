#include "client/cpp/job_stream.h"

#include <grpcpp/channel.h>

#include "absl/time/clock.h"
#include "core/base/status.h"
#include "proto/blocks.h"
#include "proto/convert.h"
#include "proto/frame.h"

namespace cans::client {
namespace {

absl::Status ProtocolError(const char* what) {
  return absl::InternalError(absl::StrCat("the server broke the protocol: ", what));
}

absl::Status StatusOfJob(const v1::ResultHeader& header, const Call& call) {
  const bool too_old = header.reason() == kReasonUnknownField;
  const char* advice =
      call.compress() ? "; upgrade the server, or leave compress out" : "; upgrade the server";
  const absl::Status status(static_cast<absl::StatusCode>(header.code()),
                            header.message() + (too_old ? advice : ""));
  return header.retryable() ? Retryable(status) : status;
}

// A tensor that is no stack of matrices has no blocks, and the server says so.
MatrixStack StackOf(const Tensor& tensor) {
  return AsMatrices(tensor.dtype(), tensor.shape()).value_or(MatrixStack{});
}

absl::StatusOr<Tensor> RoomForBlocks(const Tensor& tensor) {
  const size_t bytes = wire::PackedBytes(StackOf(tensor));
  return Tensor::Allocate(DType::kBF16, {static_cast<int64_t>(bytes / SizeOf(DType::kBF16))});
}

absl::StatusOr<Decomposition> RoomForResult(const Call& call) {
  const Tensor& input = call.input;
  Decomposition room;
  CANS_ASSIGN_OR_RETURN(room.tensor, call.compress()
                                         ? RoomForBlocks(input)
                                         : Tensor::Allocate(input.dtype(), input.shape()));
  if (!call.header.has_polar() || input.shape().size() < 2) return room;
  const auto side = static_cast<Side>(call.header.polar().side());
  CANS_ASSIGN_OR_RETURN(room.hermitian,
                        Tensor::Allocate(input.dtype(), HermitianShape(input.shape(), side)));
  return room;
}

// H's bytes follow U's, and one chunk may hold some of each.
void Place(const wire::FrameData& chunk, size_t offset, Decomposition& result) {
  const std::span<std::byte> u = result.tensor.bytes(), h = result.hermitian.bytes();
  if (offset + chunk.size() <= u.size()) return chunk.CopyTo(u.data() + offset);
  if (offset >= u.size()) return chunk.CopyTo(h.data() + (offset - u.size()));
  std::vector<std::byte> both(chunk.size());
  chunk.CopyTo(both.data());
  std::ranges::copy(std::span(both).first(u.size() - offset), u.data() + offset);
  std::ranges::copy(std::span(both).subspan(u.size() - offset), h.data());
}

}  // namespace

JobStream::JobStream(const Connection& connection, AttemptSink sink)
    : connection_(connection),
      sink_(std::move(sink)),
      shown_(connection.Prepare(context_)),
      channel_(connection.NextChannel()) {
  // As the generated stub does, but with raw buffers for messages: see proto/frame.h. Corked, so
  // that opening never waits for a connection, and can always be cancelled.
  context_.set_initial_metadata_corked(true);
  const grpc::internal::RpcMethod method("/cans.v1.Orthogonalizer/Process",
                                         grpc::internal::RpcMethod::BIDI_STREAMING);
  stream_.reset(
      grpc::internal::ClientReaderWriterFactory<grpc::ByteBuffer, grpc::ByteBuffer>::Create(
          channel_.get(), method, &context_));
  reader_ = std::thread([this] { Read(); });
}

JobStream::~JobStream() {
  Cancel();
  reader_.join();
}

void JobStream::Send(const CallPtr& call) {
  const std::lock_guard writing(write_mutex_);
  if (ended_) return sink_(call, *ended_);
  // gRPC may keep it after the write returns.
  const auto sent = std::make_shared<Tensor>(call->input);
  if (call->compress()) {
    absl::StatusOr<Tensor> blocks = RoomForBlocks(*sent);
    if (!blocks.ok()) return sink_(call, blocks.status());
    wire::Pack(sent->dtype(), StackOf(*sent), sent->bytes().data(), wire::Rounding::kNearest,
               blocks->bytes().data());
    *sent = *std::move(blocks);
  }
  v1::ProcessRequest request;
  request.set_id(next_id_++);
  *request.mutable_header() = call->header;
  if (call->deadline != absl::InfiniteFuture()) {
    request.mutable_header()->set_timeout_seconds(
        std::max(1e-6, absl::ToDoubleSeconds(call->deadline - absl::Now())));
  }
  {
    const std::lock_guard lock(mutex_);
    pending_[request.id()].call = call;
  }
  const size_t each = sent->bytes().size();
  size_t offset = 0;
  do {
    const auto part =
        offset < each || each == 0 ? sent : std::shared_ptr<Tensor>(call, &*call->step);
    const size_t within = offset < each ? offset : offset - each;
    const auto chunk = part->bytes().subspan(within, std::min(kChunkBytes, each - within));
    request.set_offset(offset);
    if (!stream_->Write(wire::EncodeFrame(request, chunk, part))) {
      usable_ = false;
      return;
    }
    request.clear_header();
    offset += chunk.size();
    // A refusal ends the upload.
  } while (offset < each * (call->step ? 2 : 1) && IsPending(request.id()));
}

void JobStream::Close() {
  const std::lock_guard writing(write_mutex_);
  usable_ = false;
  EndWrites();
}

void JobStream::EndWrites() {
  if (!std::exchange(writes_ended_, true)) stream_->WritesDone();
}

bool JobStream::Wanted() const {
  const std::lock_guard lock(mutex_);
  return std::ranges::any_of(pending_,
                             [](const auto& entry) { return !entry.second.call->finished; });
}

bool JobStream::Abandoned() const {
  if (drained_) return true;
  if (Wanted()) return false;
  const std::lock_guard lock(mutex_);
  return !pending_.empty();
}

bool JobStream::IsPending(uint64_t id) const {
  const std::lock_guard lock(mutex_);
  return pending_.contains(id);
}

void JobStream::Read() {
  absl::Status status;
  for (grpc::ByteBuffer message; status.ok() && stream_->Read(&message);) status = Accept(message);
  usable_ = false;
  if (!status.ok()) Cancel();

  const std::lock_guard writing(write_mutex_);
  EndWrites();  // After a response without trailers, gRPC gives no status until then.
  status.Update(connection_.StatusOf(stream_->Finish(), context_, *shown_));
  status.Update(absl::UnavailableError("the stream ended before the job was answered"));
  ended_ = status;
  std::unique_lock lock(mutex_);
  const std::map<uint64_t, Attempt> unanswered = std::exchange(pending_, {});
  lock.unlock();
  for (const auto& [id, attempt] : unanswered) sink_(attempt.call, status);
  drained_ = true;
}

absl::Status JobStream::Accept(const grpc::ByteBuffer& message) {
  v1::ProcessResponse response;
  const absl::StatusOr<wire::FrameData> data = wire::FrameData::Decode(message, response);
  if (!data.ok()) return ProtocolError("a message does not parse");
  std::unique_lock lock(mutex_);
  const auto found = pending_.find(response.id());
  if (found == pending_.end()) return ProtocolError("a result for no job");
  lock.unlock();

  Attempt& attempt = found->second;
  const Tensor& input = attempt.call->input;
  const auto end = [&](absl::StatusOr<Decomposition> result) {
    lock.lock();
    const CallPtr call = std::move(pending_.extract(found).mapped().call);
    lock.unlock();
    sink_(call, std::move(result));
    return absl::OkStatus();
  };
  if (response.has_header()) {
    const v1::ResultHeader& header = response.header();
    const absl::Status status = StatusOfJob(header, *attempt.call);
    if (absl::IsUnavailable(status)) usable_ = false;
    if (!status.ok()) return end(status);
    CANS_ASSIGN_OR_RETURN(Decomposition room, RoomForResult(*attempt.call));
    attempt.total = room.tensor.bytes().size() + room.hermitian.bytes().size();
    if (attempt.result || header.bytes() != attempt.total)
      return ProtocolError("a result of the wrong size");
    room.report = wire::FromProto(header.report());
    attempt.result = std::move(room);
  }
  if (!attempt.result || response.offset() != attempt.received)
    return ProtocolError("a chunk out of order");
  if (data->size() > attempt.total - attempt.received) return ProtocolError("too much data");
  Place(*data, attempt.received, *attempt.result);
  attempt.received += data->size();
  if (attempt.received < attempt.total) return absl::OkStatus();
  if (attempt.call->compress()) {
    CANS_ASSIGN_OR_RETURN(Tensor values, Tensor::Allocate(input.dtype(), input.shape()));
    const std::byte* const blocks = attempt.result->tensor.bytes().data();
    if (!wire::Unpack(input.dtype(), StackOf(input), blocks, values.bytes().data()).ok())
      return ProtocolError("a malformed block");
    attempt.result->tensor = std::move(values);
  }
  connection_.NoteSuccess();
  return end(*std::move(attempt.result));
}

}  // namespace cans::client
