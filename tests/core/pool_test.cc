// The CPU backend's policy for its threads, and those threads. These also run under
// ThreadSanitizer.

#include <gtest/gtest.h>

#include <latch>
#include <random>
#include <span>
#include <utility>

#include "core/backend/cpu/thread_pool.h"

namespace cans::cpu {
namespace {

constexpr double kLarge = 1e9;

std::vector<Lineup::Lot> RandomLots(std::mt19937& random) {
  std::vector<Lineup::Lot> lots(1 + random() % 6);
  for (Lineup::Lot& lot : lots) {
    const bool tiny = random() % 3 == 0;
    lot = {1 + random() % 100, tiny ? 100 : kLarge, random() % (tiny ? 500 : 12)};
  }
  return lots;
}

TEST(Lineup, RunsEachMatrixOnceInRoomOfItsOwn) {
  std::mt19937 random(1);
  for (int round = 0; round < 500; ++round) {
    const std::vector<Lineup::Lot> lots = RandomLots(random);
    const size_t threads = 1 + random() % 9;
    const size_t room = random() % 400;
    Lineup lineup(lots, static_cast<int>(threads), room);
    ASSERT_LE(lineup.bytes(),
              std::max(room, std::ranges::max(lots, {}, &Lineup::Lot::bytes).bytes));
    std::vector<size_t> started(lots.size());
    std::vector<Lineup::Turn> running;
    const auto end = [&](const Lineup::Turn& turn) { return turn.offset + lots[turn.lot].bytes; };
    while (!lineup.done()) {
      std::optional<Lineup::Turn> turn = random() % 3 > 0 ? lineup.Start() : std::nullopt;
      if (!turn && !running.empty()) {
        std::swap(running[random() % running.size()], running.back());
        turn = lineup.Next(running.back());
        running.pop_back();
      }
      if (!turn) continue;
      ASSERT_EQ(turn->first, std::exchange(started[turn->lot], turn->first + turn->count));
      ASSERT_LE(end(*turn), lineup.bytes());
      for (const Lineup::Turn& other : running)
        ASSERT_TRUE(end(other) <= turn->offset || end(*turn) <= other.offset);
      running.push_back(*turn);
      ASSERT_LE(running.size(), threads);
    }
    for (size_t i = 0; i < lots.size(); ++i) ASSERT_EQ(started[i], lots[i].count);
  }
}

TEST(Lineup, StartsTheLargestFirstAndOthersAsRoomComesFree) {
  Lineup lineup({{10, kLarge, 9}, {50, kLarge, 3}}, 8, 100);
  const Lineup::Turn first = *lineup.Start();
  const Lineup::Turn second = *lineup.Start();
  EXPECT_EQ(first.lot + second.lot, 2);
  EXPECT_FALSE(lineup.CanStart());
  EXPECT_EQ(lineup.Next(first)->lot, 1);
  EXPECT_EQ(lineup.Next(second)->lot, 0);
  int more = 0;
  while (lineup.Start()) ++more;
  EXPECT_EQ(more, 4);
}

// As OpenMP would, on new threads.
void TeamOfThreads(void (*function)(void*), void* argument, unsigned threads, unsigned /*flags*/) {
  std::vector<std::jthread> team;
  for (unsigned i = 1; i < threads; ++i) team.emplace_back(function, argument);
  function(argument);
}

void RunRandomLineups(ThreadPool& pool, int seed) {
  std::mt19937 random(seed);
  for (int round = 0; round < 40; ++round) {
    const std::vector<Lineup::Lot> lots = RandomLots(random);
    Lineup lineup(lots, pool.threads(), random() % 400);
    std::vector<int> memory(lineup.bytes());
    std::atomic<size_t> done = 0;
    pool.Run(lineup, [&](const Lineup::Turn& turn, Crew& crew) {
      const std::span own = std::span(memory).subspan(turn.offset, lots[turn.lot].bytes);
      std::ranges::fill(own, 0);
      for (int loop = 0; loop < 3; ++loop) {
        crew.For(std::ssize(own), [&](int64_t index, std::byte* scratch) {
          if (scratch != nullptr) *scratch = std::byte{1};
          ++own[index];
        });
      }
      EXPECT_EQ(std::ranges::count(own, 3), own.size());
      done += turn.count;
    });
    for (const Lineup::Lot& lot : lots) done -= lot.count;
    EXPECT_EQ(done, 0);
  }
}

TEST(ThreadPool, RunsEveryTaskOnceForManyCallers) {
  for (const int threads : {2, 5}) {
    ThreadPool pool(threads);
    std::vector<std::jthread> callers(3 * threads);
    for (int seed = 0; seed < 3 * threads; ++seed)
      callers[seed] = std::jthread([&, seed] { RunRandomLineups(pool, seed); });
  }
}

TEST(ThreadPool, RunsEveryTaskOnceOnATeam) {
  ThreadPool pool(4, TeamOfThreads);
  RunRandomLineups(pool, 1);
}

// Neither latch would open if the threads took turns.
TEST(ThreadPool, RunsMatricesAtOnceAndHasTheOtherThreadsHelp) {
  for (const ThreadPool::Team team : {ThreadPool::Team{}, &TeamOfThreads}) {
    ThreadPool pool(4, team);
    Lineup lineup({{10, kLarge, 1}, {8, kLarge, 1}}, 4, 20);
    std::latch owners(2);
    std::latch tasks(4);
    pool.Run(lineup, [&](const Lineup::Turn& /*turn*/, Crew& crew) {
      owners.arrive_and_wait();
      crew.For(2, [&](int64_t /*index*/, std::byte* /*scratch*/) { tasks.arrive_and_wait(); });
    });
    EXPECT_TRUE(lineup.done());
  }
}

TEST(ThreadPool, ThrowsAHelpersLackOfMemoryAtTheCaller) {
  ThreadPool pool(3);
  const auto fail = [](int64_t index) {
    if (index % 7 == 6) throw std::bad_alloc();
  };
  EXPECT_THROW(pool.For(100, fail), std::bad_alloc);
  RunRandomLineups(pool, 2);
}

}  // namespace
}  // namespace cans::cpu
