// What an operator is shown: the lines for failures, and how busy a device is. Time is a number
// here.

#include <gtest/gtest.h>

#include <random>

#include "server/busy_clock.h"
#include "server/failure_log.h"

namespace cans::server {
namespace {

absl::Time Second(double count) { return absl::FromUnixSeconds(1'000'000) + absl::Seconds(count); }

FailureLog::Line Refusal(std::string client, std::string detail = "") {
  return {"job refused", absl::StatusCode::kInvalidArgument, std::move(client), "",
          std::move(detail)};
}

TEST(FailureLog, WritesTheFirstOfAKindAtOnceAndCountsItsRepeats) {
  FailureLog log;
  EXPECT_TRUE(log.Add(Refusal("a"), Second(0)));
  EXPECT_FALSE(log.Add(Refusal("a"), Second(1)));
  EXPECT_FALSE(log.Add(Refusal("a", "the last"), Second(2)));
  EXPECT_TRUE(log.Add(Refusal("b"), Second(3)));
  EXPECT_TRUE(log.Add({"job refused", absl::StatusCode::kResourceExhausted, "a"}, Second(4)));
  EXPECT_TRUE(log.Flush(Second(59)).empty());

  const std::vector<FailureLog::Line> lines = log.Flush(Second(60));
  ASSERT_EQ(lines.size(), 1);
  EXPECT_EQ(std::tie(lines[0].client, lines[0].detail, lines[0].count),
            std::tuple("a", "the last", 2));
  EXPECT_TRUE(log.Add(Refusal("a"), Second(61)));
}

TEST(FailureLog, CountsEveryFailureOfAFloodInBoundedLines) {
  FailureLog log;
  std::mt19937 random(1);
  constexpr int kFailures = 100'000, kPeriods = 5;
  std::vector<FailureLog::Line> lines;
  for (int i = 0; i < kFailures; ++i) {
    const absl::Time now = Second(60.0 * kPeriods * i / kFailures);
    std::ranges::move(log.Flush(now), std::back_inserter(lines));
    if (const auto line =
            log.Add(Refusal(std::to_string(random() % 500), std::string(2000, 'x')), now))
      lines.push_back(*line);
  }
  std::ranges::move(log.Flush(absl::InfiniteFuture()), std::back_inserter(lines));
  int64_t counted = 0;
  for (const FailureLog::Line& line : lines) {
    counted += line.count;
    EXPECT_LE(line.detail.size(), 1024);
  }
  EXPECT_EQ(counted, kFailures);
  EXPECT_LE(lines.size(), kPeriods * 129);
}

TEST(BusyClock, CountsOverlappingBatchesOnceAndForgets) {
  BusyClock clock;
  EXPECT_EQ(clock.Read(Second(0)).share, 0);
  for (int i = 0; i < 1000; ++i) {  // Busy for a quarter of each tenth of a second.
    clock.Enter(Second(0.1 * i));
    clock.Enter(Second(0.1 * i + 0.01));
    clock.Leave(Second(0.1 * i + 0.02));
    clock.Leave(Second(0.1 * i + 0.025));
  }
  EXPECT_NEAR(clock.Read(Second(100)).seconds, 25, 1e-6);
  EXPECT_NEAR(clock.Read(Second(100)).share, 0.25, 0.01);
  EXPECT_LT(clock.Read(Second(120)).share, 0.001);

  clock.Enter(Second(120));  // A long batch counts before it ends.
  EXPECT_NEAR(clock.Read(Second(140)).seconds, 45, 1e-6);
  EXPECT_GT(clock.Read(Second(140)).share, 0.99);
}

}  // namespace
}  // namespace cans::server
