// The one byte budget, which covers uploads, queues, workspace and unread results.
#pragma once

#include <atomic>
#include <condition_variable>
#include <list>
#include <memory>
#include <mutex>
#include <set>

#include "absl/status/statusor.h"
#include "absl/time/time.h"

namespace cans::server {

// A job reserves all that it will ever need at its header, so admitted jobs cannot deadlock each
// other. Only `workers` batches run at once, so the largest workspace counts that many times.
// Thread-safe. Create with std::make_shared: reservations keep it alive.
class MemoryBudget : public std::enable_shared_from_this<MemoryBudget> {
 public:
  struct Need {
    size_t data = 0;
    size_t workspace = 0;
  };
  using Reservation = std::shared_ptr<void>;

  MemoryBudget(size_t limit, int workers) : limit_(limit), workers_(workers) {}

  // Waits in line for room until `give_up`, or until `cancelled` is set. A need that could never be
  // met fails at once, and is the one kResourceExhausted that is not retryable.
  absl::StatusOr<Reservation> Reserve(Need need, absl::Time give_up,
                                      const std::atomic<bool>& cancelled);

  // Fails those waiting, and all later calls, with kUnavailable.
  void Close();

  // Returns whether every reservation ended before the deadline.
  bool AwaitIdle(absl::Time deadline);

  size_t reserved() const;

 private:
  size_t TotalWith(Need need) const;
  void Release(Need need);

  const size_t limit_;
  const size_t workers_;
  mutable std::mutex mutex_;
  std::condition_variable changed_;
  size_t data_ = 0;
  std::multiset<size_t> workspaces_;
  // First come, first served, so that small jobs cannot starve a large one. Each waits on its own.
  std::list<std::condition_variable> line_;
  bool closed_ = false;
};

}  // namespace cans::server
