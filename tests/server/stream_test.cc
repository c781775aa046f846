// A stream's three threads and the workers, with a peer that has no gRPC in it.

#include <gtest/gtest.h>

#include <atomic>
#include <map>
#include <random>
#include <thread>

#include "absl/time/clock.h"
#include "cans/v1/orthogonalizer.pb.h"
#include "proto/frame.h"
#include "proto/grpc_runtime.h"
#include "server/stream_session.h"

namespace cans::server {
namespace {

// Sends 3·I in two chunks for each job, and keeps the first entry of each answer.
class ScriptedPeer final : public Peer {
 public:
  struct Script {
    int jobs = 0;
    int reads = 1 << 30;   // Then it cancels.
    int writes = 1 << 30;  // Then it stops reading.
  };

  explicit ScriptedPeer(Script script) : script_(script) {}

  bool Read(grpc::ByteBuffer& message) override {
    if (read_ == script_.reads) Cancel();
    if (cancelled_ || read_ == 2 * script_.jobs) return false;
    const auto matrix = std::make_shared<std::array<float, 4>>(std::array<float, 4>{3, 0, 0, 3});
    v1::ProcessRequest request;
    request.set_id(read_ / 2);
    request.set_offset(read_ % 2 == 0 ? 0 : 8);
    if (read_++ % 2 == 0) {
      request.mutable_header()->set_dtype(v1::DTYPE_F32);
      for (const int side : {2, 2}) request.mutable_header()->add_shape(side);
    }
    const auto chunk = std::as_bytes(std::span(*matrix)).subspan(request.offset(), 8);
    message = wire::EncodeFrame(request, chunk, matrix);
    return true;
  }

  bool Write(const grpc::ByteBuffer& message) override {
    while (static_cast<int>(answers_.size()) == script_.writes && !cancelled_)
      absl::SleepFor(absl::Milliseconds(1));
    v1::ProcessResponse response;
    const absl::StatusOr<wire::FrameData> data = wire::FrameData::Decode(message, response);
    std::array<float, 4> matrix = {};
    if (data.ok() && data->size() == sizeof(matrix))
      data->CopyTo(std::as_writable_bytes(std::span(matrix)).data());
    if (response.header().code() == 0 && !cancelled_) answers_[response.id()] = matrix[0];
    return !cancelled_;
  }

  bool IsCancelled() const override { return cancelled_; }
  void Cancel() override { cancelled_ = true; }
  absl::Status Authenticate() override { return absl::OkStatus(); }

  const std::map<uint64_t, float>& answers() const { return answers_; }

 private:
  const Script script_;
  int read_ = 0;
  std::atomic<bool> cancelled_ = false;
  std::map<uint64_t, float> answers_;
};

void Serve(Pipeline& pipeline, int seed) {
  std::minstd_rand random(seed + 1);
  for (int round = 0; round < 9; ++round) {
    ScriptedPeer::Script script{.jobs = static_cast<int>(1 + random() % 150)};
    if (round % 3 == 1) script.reads = static_cast<int>(random() % (2UL * script.jobs));
    if (round % 9 == 2) script.writes = static_cast<int>(random() % script.jobs);
    ScriptedPeer peer(script);
    const auto caller = std::make_shared<Caller>();
    caller->client = std::to_string(seed);
    const absl::Status status = ServeStream(pipeline, peer, caller);
    const bool cut = round % 3 == 1 || round % 9 == 2;
    EXPECT_EQ(absl::IsCancelled(status), cut) << status;
    EXPECT_TRUE(cut || static_cast<int>(peer.answers().size()) == script.jobs);
    for (const auto& [id, entry] : peer.answers()) EXPECT_NEAR(entry, 1, 1e-5);
  }
}

TEST(Stream, PeersThatCancelOrStopReadingLeaveTheOthersRightAndNothingReserved) {
  wire::KeepGrpcRunning();
  const Options options{
      .backend = "cpu", .threads = 2, .memory_budget = 2 << 20, .stall_timeout = absl::Seconds(2)};
  const auto buffers = std::make_shared<BufferPool>(options.memory_budget);
  // TSan cannot see the guard of this static, since Protobuf's library is not built for it.
  ASSERT_TRUE(google::protobuf::UnknownFieldSet::default_instance().empty());
  absl::StatusOr<Devices> devices = OpenDevices(options, buffers);
  ASSERT_TRUE(devices.ok()) << devices.status();
  Pipeline pipeline(options, buffers, *std::move(devices), [](const absl::Status&) {});
  std::vector<std::jthread> streams(4);
  for (int seed = 0; seed < 4; ++seed)
    streams[seed] = std::jthread(Serve, std::ref(pipeline), seed);
  streams.clear();
  EXPECT_TRUE(pipeline.budget().AwaitIdle(absl::Now() + absl::Seconds(30)));
}

}  // namespace
}  // namespace cans::server
