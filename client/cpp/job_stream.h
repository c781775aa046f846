// One Process stream, and the attempts in flight on it.
#pragma once

#include <map>
#include <thread>

#include "client/cpp/call.h"
#include "client/cpp/connection.h"

namespace cans::client {

// One thread sends, while the stream's own thread reads. Every call given to Send reaches the sink.
class JobStream {
 public:
  JobStream(const Connection& connection, AttemptSink sink);
  // Cancels the stream, and waits for its thread.
  ~JobStream();

  // Blocks until the data is written or the stream has ended.
  void Send(const CallPtr& call);

  // No more will be sent. The results still come.
  void Close();

  // Thread-safe, as are the rest.
  void Cancel() { context_.TryCancel(); }

  // False once it has ended, or its server has said that it is going away.
  bool usable() const { return usable_; }

  // Whether any caller still waits for a result from it.
  bool Wanted() const;

  // For a closed stream: it has ended, or holds only calls that have timed out.
  bool Abandoned() const;

 private:
  struct Attempt {
    CallPtr call;
    std::optional<Decomposition> result;  // From its header on.
    size_t received = 0, total = 0;
  };

  bool IsPending(uint64_t id) const;
  void EndWrites();  // Needs write_mutex_.
  void Read();
  absl::Status Accept(const grpc::ByteBuffer& message);

  const Connection& connection_;
  const AttemptSink sink_;
  grpc::ClientContext context_;
  const std::shared_ptr<const Credentials> shown_;
  const std::shared_ptr<grpc::Channel> channel_;
  std::unique_ptr<grpc::ClientReaderWriter<grpc::ByteBuffer, grpc::ByteBuffer>> stream_;
  std::atomic<bool> usable_ = true;
  std::atomic<bool> drained_ = false;

  std::mutex write_mutex_;  // Keeps Finish apart from writes, and guards the next three.
  bool writes_ended_ = false;
  std::optional<absl::Status> ended_;
  uint64_t next_id_ = 1;

  mutable std::mutex mutex_;  // Guards the map. Its values belong to the reading thread.
  std::map<uint64_t, Attempt> pending_;
  std::thread reader_;
};

}  // namespace cans::client
