#include "server/memory_budget.h"

#include <algorithm>

#include "absl/strings/str_cat.h"
#include "absl/time/clock.h"
#include "proto/retry.h"

namespace cans::server {

absl::StatusOr<MemoryBudget::Reservation> MemoryBudget::Reserve(
    Need need, const Claimant& claimant, const std::atomic<bool>& cancelled) {
  constexpr auto kCancelPoll = std::chrono::milliseconds(20);
  constexpr auto kCrowdPoll = std::chrono::milliseconds(2);  // By the first in line, for all.
  if (need.workspace > limit_ || need.data > limit_ - need.workspace) {
    return absl::ResourceExhaustedError(
        absl::StrCat("the job needs ", need.data + need.workspace,
                     " bytes with its workspace, and the memory budget is ", limit_,
                     "; send less at once, or raise --memory-budget"));
  }
  std::unique_lock lock(mutex_);
  const auto place = line_.emplace(line_.end(), claimant, need.data + need.workspace);
  absl::Time give_up = absl::Now() + claimant.patience;
  absl::Status status;
  while (status.ok()) {
    if (IsBehindItsOwn(*place))
      give_up = absl::InfiniteFuture();
    else
      give_up = std::min(give_up, absl::Now() + claimant.patience);
    if (closed_) {
      status = absl::UnavailableError("the server is shutting down");
    } else if (cancelled) {
      status = absl::CancelledError("the job was cancelled");
    } else if (place == line_.begin() && TotalWith(need) + lent_ <= limit_) {
      break;
    } else if (absl::Now() >= std::min(give_up, claimant.deadline) || IsTurnedAway(*place)) {
      status = Retryable(absl::ResourceExhaustedError(absl::StrCat(
          "the server is full: other jobs hold ", std::min(TotalWith({}) + lent_, limit_),
          " of its ", limit_, " bytes; try again")));
    } else {
      place->turn.wait_for(lock, place == line_.begin() ? kCrowdPoll : kCancelPoll);
    }
  }
  line_.erase(place);
  if (!line_.empty()) line_.front().turn.notify_one();
  if (!status.ok()) return status;
  owed_.erase(claimant.client);
  data_ += need.data;
  ++held_[claimant.client];
  workspaces_.insert(need.workspace);
  return Reservation(this, [budget = shared_from_this(), need, client = claimant.client](void*) {
    budget->Release(need, client);
  });
}

MemoryBudget::Loan MemoryBudget::Lend(size_t wanted) {
  const std::lock_guard lock(mutex_);
  const size_t kept = std::max(limit_ / 4, line_.empty() ? 0 : line_.front().alone);
  lent_ = std::min(wanted, limit_ - kept);
  return {.promised = lent_, .unreserved = limit_ - TotalWith({})};
}

void MemoryBudget::Close() {
  const std::lock_guard lock(mutex_);
  closed_ = true;
  if (!line_.empty()) line_.front().turn.notify_one();
}

bool MemoryBudget::AwaitIdle(absl::Time deadline) {
  std::unique_lock lock(mutex_);
  return changed_.wait_until(lock, absl::ToChronoTime(deadline),
                             [&] { return workspaces_.empty(); });
}

size_t MemoryBudget::reserved() const {
  const std::lock_guard lock(mutex_);
  return TotalWith({});
}

// Decides for the whole line.
bool MemoryBudget::IsTurnedAway(const Waiter& asker) {
  constexpr size_t kMostOwed = 4096;  // Some never come back.
  if (asker.turned_away) return true;
  const MayWait may_wait = may_wait_();
  if (may_wait == MayWait::kAll) return false;
  if (owed_.size() > kMostOwed) owed_.clear();
  for (const Waiter& waiter : line_) owed_.try_emplace(waiter.claimant.client, next_owed_++);
  const Waiter& first = *std::ranges::min_element(line_, {}, [&](const Waiter& waiter) {
    return std::pair(waiter.turned_away, owed_.at(waiter.claimant.client));
  });
  for (Waiter& waiter : line_) {
    if (&waiter == &first && may_wait == MayWait::kOne) continue;
    waiter.turned_away = true;
    waiter.turn.notify_one();
  }
  return asker.turned_away;
}

bool MemoryBudget::IsBehindItsOwn(const Waiter& waiter) const {
  const std::string& client = waiter.claimant.client;
  size_t stalled = 0;
  for (const Waiter& other : line_) {
    if (other.claimant.client == client) stalled += other.claimant.stalled;
  }
  const auto held = held_.find(client);
  return held != held_.end() && held->second > stalled;
}

size_t MemoryBudget::TotalWith(Need need) const {
  const size_t largest = workspaces_.empty() ? 0 : *workspaces_.rbegin();
  return data_ + need.data + std::max(largest, need.workspace);
}

void MemoryBudget::Release(Need need, const std::string& client) {
  const std::lock_guard lock(mutex_);
  if (--held_[client] == 0) held_.erase(client);
  data_ -= need.data;
  workspaces_.erase(workspaces_.find(need.workspace));
  if (!line_.empty()) line_.front().turn.notify_one();
  if (workspaces_.empty()) changed_.notify_all();
}

}  // namespace cans::server
