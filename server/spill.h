// Bounds the spill: what gRPC holds of the data that the server has not read.
//
// Its windows grow to fit each link, and it goes on filling one while its stream waits. Nothing
// tells how much lies there, so the heap is measured. The spill has some room of its own, and
// borrows more from the memory budget as jobs end. So under overload fewer jobs are admitted at
// once, and full windows hold the clients back. Beyond its room there are three limits:
//
// 1. The server stops making streams wait. It refuses their jobs as retryable, and so reads their
//    data and drops it. One job keeps its place, unless the third limit is near.
// 2. Data comes faster than it can even be dropped. The server cancels the streams that bring it
//    and have nothing to lose, which frees their windows at once. Every client sends those jobs
//    again.
// 3. gRPC's own quota is the last resort, against a peer that evades both. It resets streams of its
//    own choosing, which released clients do not retry.
#pragma once

#include <atomic>
#include <functional>

#include "core/base/buffer_pool.h"
#include "server/memory_budget.h"

namespace cans::server {

// Thread-safe, but only one thread may call Balance.
class Spill {
 public:
  // Returns the heap's bytes in use, less the pool's. What it holds now does not count.
  using Gauge = std::function<int64_t()>;

  Spill(size_t memory_budget, Gauge gauge);

  // By the first limit. Only a stream that would have to wait may ask.
  MemoryBudget::MayWait WhoMayWait();

  // Whether it is past the second.
  bool ForbidsReceiving() const { return Bytes() > SecondLimit(); }

  // The third. It has room for a message on each stream.
  int64_t Quota() const;

  // What is left below the second limit, for the allocator to keep in free pages.
  size_t Unused() const;

  // Borrows from the budget, or gives back. Call it every few hundredths of a second.
  void Balance(MemoryBudget& budget, BufferPool& buffers, int open_streams);

 private:
  int64_t Bytes() const { return gauge_() - baseline_; }
  int64_t SecondLimit() const;

  const size_t memory_budget_;
  const Gauge gauge_;
  const int64_t own_room_;
  std::atomic<int> open_streams_ = 0;
  std::atomic<int64_t> borrowed_ = 0;
  // More, while a large job has called the loan in, and the windows have yet to empty.
  std::atomic<int64_t> tolerated_ = 0;
  std::atomic<int64_t> baseline_;       // The heap with empty windows.
  std::atomic<int> calm_balances_ = 0;  // Since a stream last had to wait.
};

}  // namespace cans::server
