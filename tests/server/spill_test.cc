// What gRPC's windows may hold, and how they borrow from the budget. The heap is a number here.

#include "server/spill.h"

#include <gtest/gtest.h>

#include <future>
#include <random>
#include <thread>

namespace cans::server {
namespace {

using MayWait = MemoryBudget::MayWait;

constexpr int64_t kMiB = 1 << 20;
constexpr int64_t kBudget = 256 * kMiB;
constexpr int64_t kOwnRoom = 48 * kMiB;
constexpr int64_t kHeapAtStart = 500 * kMiB;

class Spilling : public testing::Test {
 protected:
  absl::StatusOr<MemoryBudget::Reservation> Reserve(size_t bytes,
                                                    absl::Time deadline = absl::InfinitePast()) {
    return budget_->Reserve({.data = bytes}, {.deadline = deadline}, never_);
  }
  void Balance() { spill_.Balance(*budget_, *buffers_, 8); }
  bool Crowded() { return spill_.WhoMayWait() != MayWait::kAll; }

  const std::atomic<bool> never_ = false;
  std::atomic<int64_t> spilled_ = 0;
  Spill spill_{kBudget, [this] { return kHeapAtStart + spilled_; }};
  std::shared_ptr<MemoryBudget> budget_ = std::make_shared<MemoryBudget>(kBudget);
  std::shared_ptr<BufferPool> buffers_ = std::make_shared<BufferPool>(kBudget);
};

TEST_F(Spilling, WindowsTakeThePlaceOfJobsThatEndAndGiveItBack) {
  auto first = Reserve(128 * kMiB).value();
  const auto second = Reserve(128 * kMiB).value();
  spilled_ = 124 * kMiB;
  Balance();
  EXPECT_TRUE(Crowded() && spill_.ForbidsReceiving());

  first = nullptr;
  Balance();
  EXPECT_FALSE(Crowded() || spill_.ForbidsReceiving());
  EXPECT_TRUE(Reserve(28 * kMiB).ok());
  EXPECT_FALSE(Reserve(29 * kMiB).ok());

  spilled_ = 0;
  Balance();
  EXPECT_TRUE(Reserve(128 * kMiB).ok());
}

TEST_F(Spilling, IdleBuffersMakeWay) {
  ASSERT_TRUE(buffers_->Acquire(192 * kMiB).ok());
  Balance();
  EXPECT_EQ(buffers_->stats().idle_bytes, 192 * kMiB);
  spilled_ = 124 * kMiB;
  Balance();
  EXPECT_EQ(buffers_->stats().idle_bytes, 0);
}

TEST_F(Spilling, NoLoanStarvesAJobThatFitsTheBudget) {
  spilled_ = 4 * kBudget;
  Balance();
  EXPECT_TRUE(Reserve(kBudget / 4).ok());
  const std::jthread watchdog([&](const std::stop_token& stop) {
    for (; !stop.stop_requested(); std::this_thread::yield()) {
      Crowded();
      Balance();
    }
  });
  EXPECT_TRUE(Reserve(kBudget, absl::InfiniteFuture()).ok());
}

TEST_F(Spilling, OneJobWaitsUntilTheQuotaIsNear) {
  const auto job = Reserve(kBudget).value();
  for (const auto& [mebibytes, who] : {std::pair{48, MayWait::kAll},
                                       {49, MayWait::kOne},
                                       {127, MayWait::kOne},
                                       {128, MayWait::kNone}}) {
    spilled_ = mebibytes * kMiB;
    Balance();
    EXPECT_EQ(spill_.WhoMayWait(), who) << mebibytes;
  }
  EXPECT_EQ(spill_.Quota(), 152 * kMiB);
}

TEST(MemoryBudget, TheClientThatWasTurnedAwayFirstKeepsItsPlace) {
  std::atomic<MayWait> who = MayWait::kNone;
  std::atomic<int> asked = 0;
  const auto budget = std::make_shared<MemoryBudget>(100, [&] {
    ++asked;
    return who.load();
  });
  const std::atomic<bool> never = false;
  const auto reserve = [&](const char* client, size_t bytes) {
    return budget->Reserve({.data = bytes}, {.client = client}, never);
  };
  auto held = reserve("busy", 100).value();
  EXPECT_FALSE(reserve("large", 90).ok());

  who = MayWait::kOne;
  auto small = std::async(std::launch::async, [&] { return reserve("small", 10).ok(); });
  while (asked < 2) std::this_thread::yield();
  auto large = std::async(std::launch::async, [&] { return reserve("large", 90).ok(); });
  EXPECT_FALSE(small.get());
  EXPECT_FALSE(reserve("small", 10).ok());
  held = nullptr;
  EXPECT_TRUE(large.get());

  held = reserve("busy", 100).value();  // Now it is the other's turn.
  small = std::async(std::launch::async, [&] { return reserve("small", 10).ok(); });
  EXPECT_FALSE(reserve("large", 90).ok());
  held = nullptr;
  EXPECT_TRUE(small.get());
}

TEST_F(Spilling, HeapThatStaysWhileNoStreamWaitsIsNoSpill) {
  spilled_ = 300 * kMiB;
  for (int i = 0; i < 2000; ++i) {
    ASSERT_TRUE(Crowded());
    Balance();
  }
  for (int i = 0; i < 2000; ++i) Balance();
  EXPECT_FALSE(Crowded() || spill_.ForbidsReceiving());
  EXPECT_TRUE(Reserve(kBudget).ok());

  spilled_ = 0;  // If it goes after all, the windows do not get its place.
  Balance();
  spilled_ = kOwnRoom + 1;
  EXPECT_TRUE(Crowded());
}

TEST_F(Spilling, JobsAndWaitingStreamsNeverPassTheBudgetAndTheOwnRoom) {
  std::mt19937 random(1);
  std::vector<MemoryBudget::Reservation> jobs(32);
  int borrowing = 0;
  for (int i = 0; i < 20'000; ++i) {
    MemoryBudget::Reservation& job = jobs[random() % jobs.size()];
    job = Reserve(random() % (24 * kMiB)).value_or(nullptr);
    if (random() % 8 == 0) spilled_ = static_cast<int64_t>(random() % (2 * kBudget));
    if (random() % 4 == 0) Balance();
    if (Crowded()) continue;
    ASSERT_LE(budget_->reserved() + spilled_, kBudget + kOwnRoom);
    borrowing += static_cast<int>(spilled_ > kOwnRoom);
  }
  EXPECT_GT(borrowing, 1000);
}

}  // namespace
}  // namespace cans::server
