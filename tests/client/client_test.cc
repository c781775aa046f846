// The C++ client library, against real servers on loopback.

#include "cans/client.h"

#include <gmock/gmock.h>
#include <grpc/grpc.h>

#include <set>

#include "cans/engine.h"
#include "client/cpp/call_queue.h"
#include "client/cpp/target.h"
#include "client/cpp/throttle.h"
#include "core/base/sample.h"
#include "server/server.h"

namespace cans {
namespace {

using testing::HasSubstr;

std::unique_ptr<server::Server> Start(server::Options options = {.listen = "127.0.0.1:0"}) {
  options.metrics_listen = "off";
  options.backend = "cpu";
  return server::Server::Start(options).value();
}

Tensor Random(std::vector<int64_t> shape, uint64_t seed = 1) {
  return GaussianTensor(DType::kF32, std::move(shape), seed).value();
}

TEST(Target, ReadsNoProxyAsCurlDoes) {
  for (const char* list : {"*", "a.example.com", "x, .example.com", "example.com:7", "EXAMPLE.com"})
    EXPECT_TRUE(client::IsExemptFromProxy("a.example.com:7", list)) << list;
  for (const char* list : {"", "ample.com", "example.com:8", "b.example.com", "10.0.0.0/8"})
    EXPECT_FALSE(client::IsExemptFromProxy("a.example.com:7", list)) << list;
  EXPECT_TRUE(client::IsExemptFromProxy("10.1.2.3:7", "10.0.0.0/15"));
  EXPECT_FALSE(client::IsExemptFromProxy("10.2.2.3:7", "10.0.0.0/15,2.3"));
  EXPECT_TRUE(client::IsExemptFromProxy("[fd00::1]:7", "fd00::/8"));
}

TEST(CallQueue, SendsTheNewestFirstOnlyWhileTheOldestIsLate) {
  const absl::Time start = absl::UnixEpoch();
  const auto at = [&](int seconds) { return start + absl::Seconds(seconds); };
  client::CallQueue queue;
  const auto push = [&](absl::Time now, absl::Time deadline) {
    client::CallPtr call(new client::Call{.deadline = deadline, .backoff = {{}, deadline}});
    queue.Push(call, now);
    return call;
  };
  const std::vector calls = {push(at(0), at(10)), push(at(1), at(11)),
                             push(at(2), absl::InfiniteFuture()), push(at(3), at(13)),
                             push(at(4), at(14))};
  EXPECT_EQ(queue.Pop(at(4)), calls[0]);
  EXPECT_EQ(queue.Pop(at(7)), calls[4]);
  calls[1]->finished = true;
  EXPECT_EQ(queue.Pop(at(12)), calls[1]);
  EXPECT_EQ(queue.Pop(at(12)), calls[2]);
  EXPECT_EQ(queue.Pop(at(12)), calls[3]);
  EXPECT_TRUE(queue.empty());
}

TEST(Throttle, FallsToWhatAFullServerKeptAndGrowsByACallEachRound) {
  client::Throttle throttle;
  const auto fill = [&] {
    int sent = 0;
    for (; sent < 100 && throttle.open(); ++sent) throttle.Sent(1000);
    return sent;
  };
  const auto answer = [&](int calls, const absl::Status& status) {
    for (int i = 0; i < calls; ++i) throttle.Answered(1000, status);
  };
  const absl::Status full = Retryable(absl::ResourceExhaustedError("full"));
  EXPECT_EQ(fill(), 100);
  answer(50, absl::ResourceExhaustedError("too large for any budget"));
  answer(50, absl::UnavailableError("restarting"));
  EXPECT_EQ(fill(), 100);
  answer(90, full);
  EXPECT_EQ(fill(), 0);
  throttle.Rest();
  answer(10, absl::OkStatus());
  EXPECT_EQ(fill(), 11);
  answer(11, full);
  EXPECT_EQ(fill(), 1) << "one call can always go";
  answer(1, absl::OkStatus());
  throttle.Rest();
  EXPECT_EQ(fill(), 100);
}

TEST(Client, DestroyingTheLastOneDoesNotShutGrpcDown) {
  ASSERT_TRUE(Client::Connect({.target = "unix:/nonexistent"}).ok());
  EXPECT_TRUE(grpc_is_initialized());
}

TEST(Client, EveryFormOfCallGivesTheEnginesBits) {
  const auto server = Start();
  Client client = Client::Connect({.target = server->address()}).value();
  Engine engine;
  for (const Tensor& a :
       {Random({9, 5}), Random({70000, 5}), Random({0, 5})}) {  // Unary, chunked and empty.
    const Tensor expected = engine.Orthogonalize(a)->tensor;
    EXPECT_EQ(RelativeDistance(client.Orthogonalize(a).value().tensor, expected), 0);
    EXPECT_EQ(RelativeDistance(client.OrthogonalizeAsync(a).get().value().tensor, expected), 0);
    for (const std::optional<Tensor>& step : {std::optional<Tensor>(), {Random(a.shape(), 2)}}) {
      const Tensor moved = engine.Retract(a, step)->tensor;
      EXPECT_EQ(RelativeDistance(client.Retract(a, step).value().tensor, moved), 0);
      EXPECT_EQ(RelativeDistance(client.RetractAsync(a, step).get().value().tensor, moved), 0);
    }
  }
}

TEST(Client, ManyMatricesSucceedOrFailOnTheirOwn) {
  const auto server = Start();
  Client client = Client::Connect({.target = server->address(), .streams = 2}).value();
  std::vector<Tensor> tensors;
  tensors.reserve(1500);
  for (int i = 0; i < 1500; ++i)
    tensors.push_back(i == 7 ? Random({3}) : Random({4 + i % 3, 4}, i));
  const auto results = client.OrthogonalizeMany(tensors, {Budget{}});
  Engine engine;
  for (size_t i = 0; i < tensors.size(); ++i) {
    if (i == 7) continue;
    ASSERT_EQ(RelativeDistance(results[i].value().tensor,
                               engine.Orthogonalize(tensors[i], {Budget{}})->tensor),
              0);
  }
  EXPECT_THAT(results[7].status().ToString(),
              HasSubstr("INVALID_ARGUMENT: tensors[7]: the tensor has 1 dim"));
  EXPECT_THAT(client.RetractAsync(tensors[0], tensors[1]).get().status().ToString(),
              HasSubstr("must match"));
}

TEST(Client, SpreadsOneCallOverTheReplicas) {
  // Only the second has room for the larger jobs, so the answers show where each went.
  const auto small = Start({.listen = "127.0.0.1:0", .memory_budget = 1 << 20});
  const auto large = Start();
  Client client = Client::Connect({.target = small->address() + "," + large->address()}).value();
  // Both must be connected first.
  std::set<uint64_t> budgets;
  for (int i = 0; i < 100'000 && budgets.size() < 2; ++i)
    budgets.insert(client.GetServerInfo().value().limits.memory_budget_bytes);
  const auto results = client.OrthogonalizeMany(std::vector(6, Random({1 << 17, 2})));
  EXPECT_THAT(std::ranges::count_if(results, [](const auto& result) { return result.ok(); }),
              testing::AllOf(testing::Gt(0), testing::Lt(6)));
}

TEST(Client, DeadlinesAndDestructionEndWaitingCalls) {
  const auto server = Start({.listen = "127.0.0.1:0", .max_batch_delay = absl::Seconds(1)});
  std::optional<Client> client = Client::Connect({.target = server->address()}).value();
  const CallOptions brief{.name = "w", .timeout = absl::Milliseconds(50)};
  EXPECT_TRUE(absl::IsDeadlineExceeded(client->Orthogonalize(Random({4, 4}), {}, brief).status()));
  EXPECT_EQ(client->OrthogonalizeAsync(Random({4, 4}), {}, brief).get().status(),
            absl::DeadlineExceededError("w: the call's deadline passed"));
  Client::Future orphan = client->OrthogonalizeAsync(Random({5, 5}));
  client.reset();
  EXPECT_TRUE(absl::IsCancelled(orphan.get().status()));
}

// Each of U and H is more than a chunk, and one chunk holds some of both.
TEST(Client, GetsTheEnginesDecompositions) {
  const auto server = Start();
  Client client = Client::Connect({.target = server->address()}).value();
  Engine engine;
  const Tensor a = Random({20'000, 5, 3}), squares = Random({7, 20, 20});
  for (const Side side : {Side::kRight, Side::kLeft}) {
    const Decomposition remote = client.Polar(a, {side}).value(),
                        local = engine.Polar(a, {side}).value();
    EXPECT_EQ(remote.hermitian.shape()[1], side == Side::kRight ? 3 : 5);
    EXPECT_EQ(RelativeDistance(remote.tensor, local.tensor), 0);
    EXPECT_EQ(RelativeDistance(remote.hermitian, local.hermitian), 0);
  }
  EXPECT_EQ(RelativeDistance(client.NearestRotation(squares).value().tensor,
                             engine.NearestRotation(squares).value().tensor),
            0);
  EXPECT_THAT(client.Polar(Random({0, 2})).value().hermitian.elements<float>(),
              testing::ElementsAre(0, 0, 0, 0));
  EXPECT_THAT(client.NearestRotation(a, {.name = "a"}).status().ToString(),
              HasSubstr("a: the matrices are 5 x 3"));
}

TEST(Client, OutlastsARestartAndRemembersSchedules) {
  auto server = Start();
  const std::string address = server->address();
  Client client = Client::Connect({.target = address}).value();
  const ScheduleQuery query{.steps = 5, .delta = 0.1};
  ASSERT_TRUE(client.GetSchedule(query).ok());
  ASSERT_TRUE(client.OrthogonalizeAsync(Random({4, 4})).get().ok());
  server = nullptr;
  EXPECT_EQ(client.GetSchedule(query).value().matmuls, 15);
  Client impatient =
      Client::Connect({.target = address, .retry_for = absl::Milliseconds(50)}).value();
  EXPECT_TRUE(absl::IsUnavailable(impatient.OrthogonalizeAsync(Random({4, 4})).get().status()));
  Client::Future waiting = client.OrthogonalizeAsync(Random({4, 4}));
  server = Start({.listen = address});
  EXPECT_TRUE(waiting.get().ok());
}

}  // namespace
}  // namespace cans
