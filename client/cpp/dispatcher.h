// Spreads calls over the senders, sends them again when that may help, and enforces their
// deadlines.
#pragma once

#include <set>

#include "client/cpp/sender.h"

namespace cans::client {

// Thread-safe. `connection` must outlive it.
class Dispatcher {
 public:
  explicit Dispatcher(Connection& connection);
  // Fails the calls in flight with kCancelled.
  ~Dispatcher();

  void Submit(const CallPtr& call);

 private:
  using Agenda = std::set<std::pair<absl::Time, CallPtr>>;

  void Send(const CallPtr& call);  // Requires the lock.
  void Conclude(size_t sender, const CallPtr& call, absl::StatusOr<Decomposition> result);
  void Finish(const CallPtr& call, absl::StatusOr<Decomposition> result);
  void KeepTime();

  std::mutex mutex_;
  std::condition_variable changed_;
  Agenda deadlines_;  // Of every unfinished call.
  Agenda retries_;
  std::vector<size_t> loads_;  // Bytes in flight on each sender.
  bool stopping_ = false;
  std::vector<std::unique_ptr<Sender>> senders_;
  std::thread timer_;
};

}  // namespace cans::client
