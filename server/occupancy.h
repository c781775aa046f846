// Decides whether a device has room for another batch. Holds no thread, lock or clock.
#pragma once

#include <algorithm>
#include <cstddef>
#include <list>

namespace cans::server {

// Batches run together while their workspaces stay within what the memory budget holds for the
// greediest of their jobs. That is as much as the backend would take for many matrices of its
// shape.
class Occupancy {
 public:
  struct Claim {
    size_t bytes;
    size_t reserved;
    bool small;
  };
  using Ticket = std::list<Claim>::const_iterator;

  explicit Occupancy(int concurrency) : concurrency_(concurrency) {}

  bool Admits(Claim next) const {
    for (const Claim& claim : running_) {
      next.bytes += claim.bytes;
      next.reserved = std::max(next.reserved, claim.reserved);
    }
    return running_.empty() || (running_.size() < concurrency_ && next.bytes <= next.reserved);
  }

  bool HasLarge() const { return !std::ranges::all_of(running_, &Claim::small); }

  Ticket Enter(Claim claim) { return running_.insert(running_.end(), claim); }
  void Leave(Ticket ticket) { running_.erase(ticket); }

 private:
  const size_t concurrency_;
  std::list<Claim> running_;
};

}  // namespace cans::server
