// A queue of calls, and the thread that sends them on one stream after another.
#pragma once

#include <condition_variable>
#include <list>

#include "client/cpp/call_queue.h"
#include "client/cpp/job_stream.h"
#include "client/cpp/throttle.h"

namespace cans::client {

// gRPC picks a replica for each new stream, and a stream never moves. So a sender replaces its
// stream when it is broken, idle or old. Thread-safe.
class Sender {
 public:
  Sender(Connection& connection, AttemptSink sink);
  // Cancels what is in flight, and drops what is queued.
  ~Sender();

  void Push(CallPtr call);

 private:
  void Run();
  void Conclude(const CallPtr& call, absl::StatusOr<Decomposition> result);

  Connection& connection_;
  const AttemptSink sink_;
  std::mutex mutex_;
  std::condition_variable changed_;
  CallQueue queue_;
  Throttle throttle_;
  std::list<JobStream> streams_;  // Oldest first. All but the last are closed.
  bool stopping_ = false;
  std::thread thread_;
};

}  // namespace cans::client
