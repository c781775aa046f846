// The order in which waiting calls are sent. Holds no thread, lock or clock.
#pragma once

#include <deque>

#include "client/cpp/call.h"

namespace cans::client {

// Oldest first, until the oldest has spent half of its time waiting, and then newest first.
// Otherwise, under overload, every call would leave just before its deadline, and miss it.
class CallQueue {
 public:
  bool empty() const { return entries_.empty(); }

  void Push(CallPtr call, absl::Time now) {
    const absl::Time stale = now + (call->deadline - now) / 2;
    entries_.push_back({std::move(call), stale});
  }

  // Requires a call. One that has already finished leaves in its turn, to free its data.
  CallPtr Pop(absl::Time now) {
    const bool behind = now > entries_.front().stale && !entries_.front().call->finished;
    CallPtr call = std::move(behind ? entries_.back().call : entries_.front().call);
    behind ? entries_.pop_back() : entries_.pop_front();
    return call;
  }

 private:
  struct Entry {
    CallPtr call;
    absl::Time stale;
  };

  std::deque<Entry> entries_;
};

}  // namespace cans::client
