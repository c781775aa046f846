// The order in which waiting calls are sent. Holds no thread, lock or clock.
#pragma once

#include <deque>

#include "client/cpp/call.h"
#include "proto/overload.h"

namespace cans::client {

class CallQueue {
 public:
  bool empty() const { return entries_.empty(); }

  void Push(CallPtr call, absl::Time now) { entries_.push_back({std::move(call), now}); }

  // Requires a call. One that has already finished leaves in its turn, to free its data.
  CallPtr Pop(absl::Time now) {
    const auto& [oldest, arrival] = entries_.front();
    const bool behind = !oldest->finished && NewestGoesFirst(arrival, oldest->deadline, now);
    CallPtr call = std::move(behind ? entries_.back().call : entries_.front().call);
    behind ? entries_.pop_back() : entries_.pop_front();
    return call;
  }

 private:
  struct Entry {
    CallPtr call;
    absl::Time arrival;
  };

  std::deque<Entry> entries_;
};

}  // namespace cans::client
