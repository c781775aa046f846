// The one byte budget, which covers uploads, queues, workspace and unread results.
#pragma once

#include <atomic>
#include <condition_variable>
#include <functional>
#include <list>
#include <map>
#include <memory>
#include <mutex>
#include <set>

#include "absl/status/statusor.h"
#include "absl/time/time.h"

namespace cans::server {

// A job reserves all that it will ever need at its header, so admitted jobs cannot deadlock each
// other. The running batches share the largest workspace that a job has reserved: see Occupancy.
// Thread-safe. Create with std::make_shared: reservations keep it alive.
class MemoryBudget : public std::enable_shared_from_this<MemoryBudget> {
 public:
  struct Need {
    size_t data = 0;
    size_t workspace = 0;
  };
  struct Claimant {
    std::string client;
    size_t stalled = 0;  // Of the client's reservations, those that cannot end during this wait.
    // How long to wait for other clients. Time behind the client's own backlog does not count.
    absl::Duration patience = absl::InfiniteDuration();
    absl::Time deadline = absl::InfiniteFuture();
  };
  struct Loan {
    size_t promised = 0;    // No job will be admitted into this much.
    size_t unreserved = 0;  // What no job holds just now.
  };
  // Waiting takes memory too, and so may have to be rationed.
  enum class MayWait { kAll, kOne, kNone };
  using Reservation = std::shared_ptr<void>;

  explicit MemoryBudget(
      size_t limit, std::function<MayWait()> may_wait = [] { return MayWait::kAll; })
      : limit_(limit), may_wait_(std::move(may_wait)) {}

  // Waits in line for room, until the claimant gives up or `cancelled` is set. A need that could
  // never be met fails at once, and is the one kResourceExhausted that is not retryable.
  absl::StatusOr<Reservation> Reserve(Need need, const Claimant& claimant,
                                      const std::atomic<bool>& cancelled);

  // Sets memory aside for a use other than jobs, in place of the last loan. It leaves a quarter of
  // the limit, so that the devices stay busy, and enough for the first job in line.
  Loan Lend(size_t wanted);

  // Fails those waiting, and all later calls, with kUnavailable.
  void Close();

  // Returns whether every reservation ended before the deadline.
  bool AwaitIdle(absl::Time deadline);

  size_t reserved() const;

 private:
  struct Waiter {
    Waiter(const Claimant& claimant, size_t alone) : claimant(claimant), alone(alone) {}

    const Claimant& claimant;
    const size_t alone;  // What it would take of an idle server.
    std::condition_variable turn;
    bool turned_away = false;
  };

  bool IsTurnedAway(const Waiter& asker);
  bool IsBehindItsOwn(const Waiter& waiter) const;
  size_t TotalWith(Need need) const;
  void Release(Need need, const std::string& client);

  const size_t limit_;
  const std::function<MayWait()> may_wait_;
  mutable std::mutex mutex_;
  std::condition_variable changed_;
  size_t data_ = 0;
  size_t lent_ = 0;
  std::multiset<size_t> workspaces_;
  // First come, first served, so that small jobs cannot starve a large one. Each waits on its own.
  std::list<Waiter> line_;
  std::map<std::string, size_t> held_;  // Reservations, by client.
  // The clients that were turned away and not admitted since, numbered in that order. When only one
  // may wait it is the first of these, so that every job gets in at last.
  std::map<std::string, uint64_t> owed_;
  uint64_t next_owed_ = 0;
  bool closed_ = false;
};

}  // namespace cans::server
