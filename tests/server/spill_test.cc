// What gRPC's windows may hold, and how they borrow from the budget. The heap is a number here.

#include "server/spill.h"

#include <gtest/gtest.h>

#include <random>
#include <thread>

namespace cans::server {
namespace {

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
  void Balance() { spill_.Balance(*budget_, *buffers_); }

  const std::atomic<bool> never_ = false;
  std::atomic<int64_t> spilled_ = 0;
  Spill spill_{kBudget, [this] { return kHeapAtStart + spilled_; }};
  std::shared_ptr<MemoryBudget> budget_ = std::make_shared<MemoryBudget>(kBudget, 1);
  std::shared_ptr<BufferPool> buffers_ = std::make_shared<BufferPool>(kBudget);
};

TEST_F(Spilling, WindowsTakeThePlaceOfJobsThatEndAndGiveItBack) {
  auto first = Reserve(128 * kMiB).value();
  const auto second = Reserve(128 * kMiB).value();
  spilled_ = 124 * kMiB;
  Balance();
  EXPECT_TRUE(spill_.ForbidsWaiting() && spill_.ForbidsReceiving(8));

  first = nullptr;
  Balance();
  EXPECT_FALSE(spill_.ForbidsWaiting() || spill_.ForbidsReceiving(8));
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
      spill_.ForbidsWaiting();
      Balance();
    }
  });
  EXPECT_TRUE(Reserve(kBudget, absl::InfiniteFuture()).ok());
}

TEST_F(Spilling, HeapThatStaysWhileNoStreamWaitsIsNoSpill) {
  spilled_ = 300 * kMiB;
  for (int i = 0; i < 2000; ++i) {
    ASSERT_TRUE(spill_.ForbidsWaiting());
    Balance();
  }
  for (int i = 0; i < 2000; ++i) Balance();
  EXPECT_FALSE(spill_.ForbidsWaiting() || spill_.ForbidsReceiving(0));
  EXPECT_TRUE(Reserve(kBudget).ok());

  spilled_ = 0;  // If it goes after all, the windows do not get its place.
  Balance();
  spilled_ = kOwnRoom + 1;
  EXPECT_TRUE(spill_.ForbidsWaiting());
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
    if (spill_.ForbidsWaiting()) continue;
    ASSERT_LE(budget_->reserved() + spilled_, kBudget + kOwnRoom);
    borrowing += static_cast<int>(spilled_ > kOwnRoom);
  }
  EXPECT_GT(borrowing, 1000);
}

}  // namespace
}  // namespace cans::server
