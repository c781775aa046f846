// The CPU backend's threads.
#pragma once

#include <atomic>
#include <cstdint>
#include <thread>
#include <vector>

#include "absl/functional/function_ref.h"

namespace cans::cpu {

// The cores that this process may use, by its affinity mask and its cgroup's quota.
int AvailableCores();

// Runs the tasks of one loop at a time, on the caller and `threads - 1` helpers. Helpers spin for
// the short gaps between one matrix's products, then sleep so as not to compete with the network.
class ThreadPool {
 public:
  using Task = absl::FunctionRef<void(int64_t index, int thread)>;

  explicit ThreadPool(int threads);
  ~ThreadPool();

  int threads() const { return static_cast<int>(helpers_.size()) + 1; }

  // Calls `task` for each index below `count`, and returns when all have. Not reentrant.
  void For(int64_t count, Task task);

 private:
  void Help(int thread);
  void Drain(int thread);

  // Claims count down, so a helper that wakes late finds nothing, and nobody waits for it.
  std::atomic<int64_t> unclaimed_ = 0;
  std::atomic<int> unfinished_ = 0;
  std::atomic<int> generation_ = 0;
  std::atomic<bool> stopping_ = false;
  const Task* task_ = nullptr;  // With count_, published by unclaimed_.
  int64_t count_ = 0;
  std::vector<std::thread> helpers_;
};

}  // namespace cans::cpu
