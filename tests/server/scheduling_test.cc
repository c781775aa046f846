// The batch queue, the memory budget and the batcher. These also run under ThreadSanitizer.

#include <gmock/gmock.h>

#include "absl/time/clock.h"
#include "core/backend/cpu/cpu_backend.h"
#include "proto/retry.h"
#include "server/batcher.h"
#include "tests/support/jobs.h"

namespace cans::server {
namespace {

using test::MakeJob;
using testing::ElementsAre;
using testing::IsEmpty;

constexpr absl::Time kStart = absl::UnixEpoch();

// The next batch, as "client×matrices" for each slice.
std::vector<std::string> Next(BatchQueue& queue, absl::Time now = kStart) {
  std::vector<std::string> slices;
  for (const auto& slice : queue.Pop(now).slices)
    slices.push_back(absl::StrCat(slice.job->caller->client, slice.count));
  return slices;
}

TEST(BatchQueue, BatchesAcrossClientsAndInterleavedShapes) {
  BatchQueue queue({});
  for (const char* client : {"a", "b"}) {
    for (const int side : {4, 8, 4}) queue.Push(MakeJob(client, {side / 4, side, side}));
  }
  EXPECT_THAT(Next(queue), ElementsAre("a1", "b1", "a1", "b1"));
  EXPECT_THAT(Next(queue), ElementsAre("b2", "a2"));
  EXPECT_EQ(queue.size(), 0);
  EXPECT_EQ(queue.NextDue(), absl::InfiniteFuture());
}

TEST(BatchQueue, AFloodDoesNotStarveAnotherClient) {
  BatchQueue queue({.max_batch_matrices = 10});
  queue.Push(MakeJob("flood", {1000, 4, 4}));
  for (int i = 0; i < 100; ++i) queue.Push(MakeJob("flood", {1, 4, 4}));
  queue.Push(MakeJob("meek", {1, 8, 8}));
  EXPECT_THAT(Next(queue), ElementsAre("flood10"));
  EXPECT_THAT(Next(queue), ElementsAre("meek1"));
}

TEST(BatchQueue, WaitsOnlyForTheDelayOrAFullBatch) {
  BatchQueue queue({.max_batch_bytes = 128, .max_delay = absl::Seconds(1)});
  queue.Push(MakeJob("a", {1, 4, 4}));
  EXPECT_THAT(Next(queue), IsEmpty());
  EXPECT_EQ(queue.NextDue(), kStart + absl::Seconds(1));
  queue.Push(MakeJob("b", {2, 4, 4}));
  EXPECT_THAT(Next(queue), ElementsAre("a1", "b1"));
  EXPECT_THAT(Next(queue), IsEmpty());
  EXPECT_THAT(Next(queue, kStart + absl::Seconds(1)), ElementsAre("b1"));
}

TEST(BatchQueue, SmallJobsPassLargeOnesAndExpiredOnesAreSweptOut) {
  BatchQueue queue({});
  const JobPtr large = MakeJob("a", {1, 8, 8});
  const JobPtr small = MakeJob("a", {1, 4, 4});
  const JobPtr late = MakeJob("b", {1, 6, 6});
  small->small = true;
  late->deadline = kStart + absl::Seconds(1);
  for (const JobPtr& job : {large, small, late}) queue.Push(job);
  EXPECT_EQ(queue.PopSmall(kStart).slices.at(0).job, small);
  EXPECT_TRUE(queue.PopSmall(absl::Now()).slices.empty());
  EXPECT_THAT(queue.Sweep(kStart), IsEmpty());
  EXPECT_EQ(queue.Sweep(late->deadline).at(0).job, late);
  EXPECT_THAT(Next(queue), ElementsAre("a1"));
  EXPECT_EQ(queue.size(), 0);
}

TEST(BatchQueue, TheNewestGoesFirstOnlyWhileTheOldestIsLate) {
  BatchQueue queue({.max_batch_matrices = 1});
  const auto at = [](int seconds) { return kStart + absl::Seconds(seconds); };
  std::vector<JobPtr> jobs;
  for (int i = 0; i < 4; ++i) {
    jobs.push_back(MakeJob("a", {i == 3 ? 2 : 1, 4, 4}));
    jobs[i]->submitted = at(i);
    jobs[i]->deadline = at(i + 10);
    queue.Push(jobs[i]);
  }
  for (const auto& [now, job] : {std::pair{4, 0}, {7, 3}, {9, 3}, {9, 2}, {9, 1}})
    EXPECT_EQ(queue.Pop(at(now)).slices.at(0).job, jobs[job]) << now;
  EXPECT_EQ(queue.size(), 0);
}

TEST(BatchQueue, DropsCancelledAndExpiredJobs) {
  BatchQueue queue({});
  const JobPtr cancelled = MakeJob("a", {1, 4, 4});
  const JobPtr expired = MakeJob("b", {1, 8, 8});
  for (const JobPtr& job : {cancelled, expired, MakeJob("c", {1, 2, 2})}) queue.Push(job);
  cancelled->caller->cancelled = true;
  expired->deadline = kStart;
  const BatchQueue::Batch batch = queue.Pop(kStart);
  EXPECT_EQ(batch.dropped.size(), 2);
  ASSERT_EQ(batch.slices.size(), 1);
  EXPECT_EQ(batch.slices[0].job->caller->client, "c");
}

TEST(BatchQueue, ABatchThatDoesNotFitKeepsItsTurn) {
  BatchQueue queue({});
  queue.Push(MakeJob("a", {3, 8, 8}));
  queue.Push(MakeJob("b", {1, 4, 4}));
  const auto few = [](const Job& /*first*/, int64_t matrices) { return matrices < 3; };
  EXPECT_THAT(queue.Pop(kStart, few).slices, IsEmpty());
  EXPECT_THAT(Next(queue), ElementsAre("a3"));
}

TEST(Occupancy, KeepsWorkspacesWithinTheLargestReservation) {
  Occupancy occupancy(3);
  const auto first = occupancy.Enter({30, 90, false});
  occupancy.Enter({30, 30, true});
  EXPECT_TRUE(occupancy.Admits({30, 30, true}));
  EXPECT_FALSE(occupancy.Admits({31, 31, true}));
  EXPECT_TRUE(occupancy.Admits({40, 100, false}));
  const auto third = occupancy.Enter({1, 1, true});
  EXPECT_FALSE(occupancy.Admits({1, 1, true})) << "every worker is busy";
  occupancy.Leave(third);
  occupancy.Leave(first);
  EXPECT_FALSE(occupancy.Admits({1, 1, true}) || occupancy.HasLarge());
}

// Holds up the matrices of each job until it is told to let them go.
class Gate final : public Backend {
 public:
  explicit Gate(int threads)
      : inner_(cpu::MakeBackend(cpu::kPortableKernels, threads, std::make_shared<BufferPool>(0))) {}

  const Info& info() const override { return inner_->info(); }
  size_t HostBytes(const Lot& lot) const override { return inner_->HostBytes(lot); }
  void Run(const std::vector<Lot>& lots, Body body, Failure failure) override {
    if (lots.front().layout.cols > 8) {
      ++held;
      open.wait(false);
    }
    inner_->Run(lots, body, failure);
  }

  std::atomic<int> held = 0;
  std::atomic<bool> open = false;

 private:
  const std::unique_ptr<Backend> inner_;
};

TEST(Batcher, RunsShapesAndClientsAtOnceAndLetsASmallJobPass) {
  for (const int threads : {1, 3}) {
    Gate gate(threads);
    ScheduleCache cache;
    Batcher batcher({}, {&gate}, cache, {[](int64_t, const Outcome&) {}, {}});
    std::atomic<int> answered = 0;
    const auto submit = [&](int side) {
      const JobPtr job = MakeJob(std::to_string(side), {1, side, side});
      job->small = side <= 8;
      job->workspace = 1 << 30;
      job->done = [&](const JobPtr& done) { answered += done->status.ok() ? 1 : 100; };
      batcher.Submit(job);
    };
    for (int side = 20; side < 25; ++side) submit(side);
    while (gate.held < threads) std::this_thread::yield();
    submit(4);
    while (answered == 0) std::this_thread::yield();
    EXPECT_EQ(gate.held, threads);
    EXPECT_EQ(batcher.waiting(), 5 - threads);
    gate.open = true;
    gate.open.notify_all();
    while (answered < 6) std::this_thread::yield();
    EXPECT_EQ(answered, 6);
  }
}

TEST(MemoryBudget, CountsTheLargestWorkspaceOnce) {
  const auto budget = std::make_shared<MemoryBudget>(100);
  const std::atomic<bool> never = false;
  const auto reserve = [&](MemoryBudget::Need need) {
    return budget->Reserve(need, {.deadline = absl::InfinitePast()}, never);
  };
  auto first = reserve({10, 60});
  const auto second = reserve({20, 5});
  EXPECT_EQ(budget->reserved(), 90);
  EXPECT_TRUE(IsRetryable(reserve({11, 0}).status()));
  const absl::Status hopeless = reserve({1, 100}).status();
  EXPECT_TRUE(absl::IsResourceExhausted(hopeless) && !IsRetryable(hopeless));
  *first = nullptr;
  EXPECT_EQ(budget->reserved(), 25);
  budget->Close();
  EXPECT_TRUE(absl::IsUnavailable(reserve({1, 1}).status()));
}

TEST(MemoryBudget, IsNeverOverdrawnByManyThreads) {
  const auto budget = std::make_shared<MemoryBudget>(100);
  const std::atomic<bool> never = false;
  std::vector<std::jthread> threads;
  for (size_t size = 10; size <= 100; size += 15) {
    threads.emplace_back([&, size] {
      for (int i = 0; i < 200; ++i) {
        const auto held = budget->Reserve({size, 0}, {}, never);
        EXPECT_TRUE(held.ok() && budget->reserved() <= 100);
      }
    });
  }
  threads.clear();
  EXPECT_TRUE(budget->AwaitIdle(absl::Now()));
}

TEST(Batcher, AnswersEveryJobOnceUnderCancellationAndShutdown) {
  constexpr int kThreads = 4;
  constexpr int kJobsEach = 100;
  const auto buffers = std::make_shared<BufferPool>(1 << 24);
  const auto one = cpu::MakeBackend(cpu::kPortableKernels, 2, buffers);
  const auto other = cpu::MakeBackend(cpu::kPortableKernels, 3, buffers);
  ScheduleCache cache;
  std::atomic<int> answered = 0;
  std::atomic<int> succeeded = 0;
  const auto check = [&](const JobPtr& job) {
    ++answered;
    if (!job->status.ok()) return;
    ++succeeded;
    const std::span values(reinterpret_cast<const float*>(job->data.get()), job->stack.bytes() / 4);
    double squares = 0;
    for (const float value : values) squares += value * value;
    EXPECT_NEAR(squares, static_cast<double>(job->stack.count * job->stack.cols), 1e-2);
  };
  {
    Batcher batcher({.max_batch_matrices = 4}, {one.get(), other.get()}, cache,
                    {[](int64_t, const Outcome&) {}, {}});
    std::vector<std::jthread> threads(kThreads);
    for (int t = 0; t < kThreads; ++t) {
      threads[t] = std::jthread([&, t] {
        for (int i = 0; i < kJobsEach; ++i) {
          const JobPtr job =
              MakeJob(std::to_string(t), i == 1 ? std::vector<int64_t>{1, 400, 100}
                                                : std::vector<int64_t>{i % 7, 12, 4 + i % 2});
          job->done = check;
          batcher.Submit(job);
          if (i % 3 == 0) job->caller->cancelled = true;
        }
      });
    }
    while (answered < kThreads * kJobsEach * 3 / 4) std::this_thread::yield();
  }
  EXPECT_EQ(answered, kThreads * kJobsEach);
  EXPECT_GT(succeeded, kJobsEach);
}

}  // namespace
}  // namespace cans::server
