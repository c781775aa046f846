// The CPU backend's threads.
#pragma once

#include <atomic>
#include <chrono>
#include <condition_variable>
#include <memory>
#include <mutex>
#include <thread>
#include <vector>

#include "core/backend/cpu/crew.h"
#include "core/backend/cpu/lineup.h"

namespace cans::cpu {

// Runs lineups on their callers and on `threads - 1` helpers. A helper starts a turn if it can, and
// otherwise takes tasks from the loops of the turns that are running. It spins for the short gaps
// between loops, and then sleeps so as not to compete with the network.
//
// Thread-safe, unless it has a team. Helpers stand back while there are other callers, so that
// about `threads` work at a time.
class ThreadPool {
 public:
  using Body = absl::FunctionRef<void(const Lineup::Turn& turn, Crew& crew)>;

  // Calls function(argument) once on each of up to `threads` threads, the caller among them, and
  // returns when all have. This is libgomp's GOMP_parallel.
  using Team = void (*)(void (*function)(void*), void* argument, unsigned threads, unsigned flags);

  // With a team, the pool has no threads of its own. That suits a process whose other work runs on
  // OpenMP, since its threads spin between loops and would take the cores from ours.
  // It takes fewer threads if the process's limits have no room for so many.
  explicit ThreadPool(int threads, Team team = nullptr, size_t scratch_bytes = 0);
  ~ThreadPool();

  int threads() const { return threads_; }

  // Calls `body` for each turn, and returns when all have. Its std::bad_alloc is thrown here.
  void Run(Lineup& lineup, Body body);

  // The same for one loop.
  void For(int64_t count, absl::FunctionRef<void(int64_t index)> task);

 private:
  using Clock = std::chrono::steady_clock;
  struct Call;
  struct Loop;
  class Shared;
  struct alignas(64) CacheLine {
    std::byte bytes[64];
  };

  void Lead(Call& call, const Lineup::Turn& first);
  // Runs that turn and further ones. Requires the lock, and releases it.
  void Own(Call& call, Lineup::Turn turn, bool leads, std::unique_lock<std::mutex>& lock);
  // Until `only` is done, or if that is null, until the pool stops. At seat −1 it only waits.
  void Help(const Call* only, int seat);
  bool StartTurn(const Call* only);
  bool TakeTasks(const Call* only, std::byte* scratch, size_t& place);
  bool TakeTask(Loop& loop, std::byte* scratch);
  void Rest(int seen, Clock::time_point spin_until);
  void WakeOne();
  void WakeAll();
  void NoteLineups();

  const int threads_;
  const Team team_;
  const size_t scratch_lines_;
  const std::unique_ptr<CacheLine[]> scratch_;  // For each seat. The callers share seat 0.
  std::atomic<bool> seat_0_taken_ = false;

  std::mutex mutex_;  // Guards the calls, their lineups, and who has which loop.
  std::vector<Call*> calls_;
  std::vector<Loop> loops_;
  std::atomic<size_t> loops_used_ = 0;  // No later one has ever had an owner.
  std::atomic<bool> can_start_ = false;
  std::atomic<int> owners_ = 0;

  alignas(64) std::atomic<int> working_ = 0;
  alignas(64) std::atomic<int> news_ = 0;  // Changes whenever there may be something to do.
  alignas(64) std::atomic<int> spinning_ = 0;
  std::atomic<int> sleeping_ = 0;
  std::atomic<bool> stopping_ = false;
  std::mutex sleep_mutex_;
  std::condition_variable wake_;
  std::vector<std::thread> helpers_;
};

}  // namespace cans::cpu
