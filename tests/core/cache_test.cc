#include "core/schedule/cache.h"

#include <gtest/gtest.h>

#include <atomic>
#include <thread>

#include "core/base/buffer_pool.h"

namespace cans {
namespace {

CompositionKey Key(int steps) { return {.steps = steps, .delta = 0.1, .degrees = {3}}; }

TEST(ScheduleCache, EvictsTheLeastRecentlyUsed) {
  ScheduleCache cache(2);
  const auto first = cache.Get(Key(1));
  const auto second = cache.Get(Key(2));
  cache.Get(Key(1));
  cache.Get(Key(3));
  EXPECT_EQ(cache.Get(Key(1)), first);
  EXPECT_NE(cache.Get(Key(2)), second);
  EXPECT_EQ(second->steps.size(), 2);
  EXPECT_EQ(cache.stats().hits, 2);
  EXPECT_EQ(cache.stats().evictions, 2);
  EXPECT_EQ(cache.stats().entries, 2);
}

TEST(ScheduleCache, SimultaneousMissesComputeOnceAndBlockNoOtherKey) {
  constexpr int kThreads = 8;
  std::atomic<int> computed = 0;
  std::atomic<bool> release = false;
  ScheduleCache cache(8, [&](const CompositionKey& key) {
    if (key.steps == 5) {
      ++computed;
      release.wait(false);
    }
    return Compose(key);
  });
  std::vector<std::jthread> threads(kThreads);
  for (auto& thread : threads)
    thread = std::jthread([&] { EXPECT_EQ(cache.Get(Key(5))->steps.size(), 5); });
  while (cache.stats().hits < kThreads - 1) std::this_thread::yield();
  EXPECT_EQ(cache.Get(Key(2))->steps.size(), 2);
  release = true;
  release.notify_all();
  threads.clear();
  EXPECT_EQ(computed, 1);
}

TEST(ScheduleCache, SurvivesChurnFromManyThreads) {
  ScheduleCache cache(3);
  std::vector<std::jthread> threads(4);
  for (auto& thread : threads) {
    thread = std::jthread([&] {
      for (int i = 0; i < 200; ++i) EXPECT_EQ(cache.Get(Key(1 + i % 7))->steps.size(), 1 + i % 7);
    });
  }
}

TEST(BufferPool, ReusesBuffersAndStaysWithinItsCapacity) {
  const auto pool = std::make_shared<BufferPool>(3 << 20);
  for (int i = 0; i < 3; ++i) ASSERT_TRUE(pool->Acquire(1 << 20).ok());
  EXPECT_EQ(pool->stats().mappings, 1);
  EXPECT_EQ(pool->stats().idle_bytes, 1 << 20);
  const Buffer large = pool->Acquire(3 << 20).value();
  EXPECT_EQ(pool->stats().idle_bytes, 0);
  EXPECT_TRUE(absl::IsResourceExhausted(pool->Acquire(size_t{1} << 60).status()));
  EXPECT_EQ(pool->stats().used_bytes, 3 << 20);
}

TEST(BufferPool, WithSlackSmallerRequestsShareTheLargestBuffer) {
  const auto pool = std::make_shared<BufferPool>(0, 4);
  for (const size_t mebibytes : {4, 1, 3, 4}) {
    const Buffer buffer = pool->Acquire(mebibytes << 20).value();
    EXPECT_EQ(pool->stats().used_bytes, 4 << 20);
  }
  EXPECT_EQ(pool->stats().mappings, 1);
  ASSERT_TRUE(pool->Acquire(1 << 19).ok());  // So small a request lets the large buffer go.
  EXPECT_EQ(pool->stats().idle_bytes, 1 << 19);
  EXPECT_EQ(pool->stats().used_bytes, 0);
}

}  // namespace
}  // namespace cans
