// Feeds length-prefixed messages to the frame decoder and the assembler, as a stream's reader does.

#include <cmath>
#include <cstdlib>

#include "cans/v1/orthogonalizer.pb.h"
#include "core/base/element.h"
#include "server/assembler.h"
#include "server/packing.h"

namespace cans::server {
namespace {

void Require(bool condition) {
  if (!condition) std::abort();
}

JobPtr Admit(const v1::ProcessRequest& request) {
  auto job = std::make_shared<Job>();
  job->id = request.id();
  const auto& shape = request.header().shape();
  const auto stack = AsMatrices(DType::kF16, {shape.data(), static_cast<size_t>(shape.size())});
  if (!stack.ok() || stack->bytes() > 4096) {
    job->status = absl::InvalidArgumentError("refused");
    return job;
  }
  job->stack = *stack;
  if (request.header().has_step()) job->plan.step_size = 1;
  job->plan.layout.dtype = DType::kF16;
  job->data = {static_cast<std::byte*>(std::malloc(job->data_bytes())), std::free};
  if (request.header().orthogonalize().compress() && !job->plan.step_size) {
    job->packed_bytes = wire::PackedBytes(job->stack);
    job->packed = {static_cast<std::byte*>(std::malloc(job->packed_bytes)), std::free};
  }
  return job;
}

// Blocks that were accepted hold finite values, which can be packed and read again.
void CheckBlocks(Job& job) {
  for (size_t i = 0; i < job.stack.bytes() / SizeOf(DType::kF16); ++i) {
    Require(std::isfinite(LoadElement(DType::kF16, job.data.get(), static_cast<int64_t>(i))));
  }
  PackResult(job);
  Require(UnpackInput(job).ok());
}

void Feed(std::span<const uint8_t> input) {
  int unanswered = 0;
  std::map<uint64_t, std::string> sent;  // By protobuf's own parser, since each id's header.
  std::vector<uint64_t> answered;
  Assembler assembler([&](const JobPtr& job) {
    --unanswered;
    answered.push_back(job->id);
    if (!job->status.ok()) return Require(job->data == nullptr);
    if (job->upload_bytes() == 0) return;
    Require(sent[job->id] ==
            std::string(reinterpret_cast<const char*>(job->upload()), job->upload_bytes()));
    if (job->packed_bytes > 0) CheckBlocks(*job);
  });

  for (absl::Time now; !input.empty(); now += absl::Seconds(1)) {
    const auto message = input.subspan(1, std::min<size_t>(input[0], input.size() - 1));
    input = input.subspan(1 + message.size());
    const size_t half = message.size() / 2;
    const grpc::Slice slices[] = {{message.data(), half},
                                  {message.data() + half, message.size() - half}};
    v1::ProcessRequest request;
    const auto data = wire::FrameData::Decode(grpc::ByteBuffer(slices, 2), request);
    if (!data.ok()) break;
    v1::ProcessRequest reference;
    if (!reference.ParseFromArray(message.data(), static_cast<int>(message.size()))) break;
    Require(reference.id() == request.id() && reference.data().size() == data->size());

    if (request.has_header()) {
      if (!assembler.CheckNew(request.id()).ok()) break;
      ++unanswered;
      sent[request.id()].clear();
      assembler.Open(Admit(request), now);
    }
    sent[request.id()] += reference.data();
    if (!assembler.Append(request.id(), request.offset(), *data, now).ok()) break;
    assembler.FailStalled(now - absl::Seconds(100));
    for (const uint64_t id : std::exchange(answered, {})) assembler.Release(id);
  }
  assembler.FailIncomplete();
  Require(unanswered == 0);
}

}  // namespace
}  // namespace cans::server

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  static const google::protobuf::LogSilencer kQuiet;
  cans::server::Feed({data, size});
  return 0;
}
