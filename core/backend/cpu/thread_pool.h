// The CPU backend's threads.
#pragma once

#include <atomic>
#include <cstdint>
#include <thread>
#include <vector>

#include "absl/functional/function_ref.h"

namespace cans::cpu {

// Runs the tasks of one loop at a time, on the caller and `threads - 1` helpers. Helpers spin for
// the short gaps between one matrix's products, then sleep so as not to compete with the network.
class ThreadPool {
 public:
  using Task = absl::FunctionRef<void(int64_t index, int thread)>;

  // Calls function(argument) once on each of up to `threads` threads, the caller among them, and
  // returns when all have. This is libgomp's GOMP_parallel.
  using Team = void (*)(void (*function)(void*), void* argument, unsigned threads, unsigned flags);

  // With a team, the pool has no threads of its own. That suits a process whose other work runs on
  // OpenMP, since its threads spin between loops and would take the cores from ours.
  // It takes fewer threads if the process's limits have no room for so many.
  explicit ThreadPool(int threads, Team team = nullptr);
  ~ThreadPool();

  int threads() const { return static_cast<int>(shares_.size()); }

  // Calls `task` for each index below `count`, and returns when all have. Not reentrant.
  // A task's std::bad_alloc is thrown here, on the caller's thread.
  void For(int64_t count, Task task);

 private:
  void Help(int thread);
  void Drain(int thread);

  // Each thread starts on its own share of the indices, so that from one loop to the next it finds
  // its data in its own cache, and then helps with the others'. Claims count down, so a helper that
  // wakes late finds nothing, and nobody waits for it.
  struct alignas(64) Share {
    std::atomic<int64_t> unclaimed = 0;
    int64_t end = 0;  // With task_, published by `unclaimed`.
  };

  const Team team_;
  std::atomic<int> joined_ = 0;  // Threads of the team that have entered this loop.
  std::vector<Share> shares_;
  std::atomic<int> unfinished_ = 0;
  std::atomic<int> generation_ = 0;
  std::atomic<bool> stopping_ = false;
  std::atomic<bool> out_of_memory_ = false;
  const Task* task_ = nullptr;
  std::vector<std::thread> helpers_;
};

}  // namespace cans::cpu
