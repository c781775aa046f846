// One Process stream.
#pragma once

#include <grpcpp/support/byte_buffer.h>

#include "server/pipeline.h"

namespace cans::server {

// The other end of a stream. One thread reads, one writes, and any may do the rest. A test puts its
// own in gRPC's place, since ThreadSanitizer cannot see the locks of a gRPC that was built without
// it.
class Peer {
 public:
  virtual ~Peer() = default;

  // These block, and return false once the stream has ended.
  virtual bool Read(grpc::ByteBuffer& message) = 0;
  virtual bool Write(const grpc::ByteBuffer& message) = 0;

  virtual bool IsCancelled() const = 0;
  virtual void Cancel() = 0;

  // The reader asks before each job, since a token can be withdrawn while its stream is open.
  virtual absl::Status Authenticate() = 0;
};

// Reads jobs on the calling thread and writes results on another, because two peers that both write
// without reading would deadlock. Returns when every job has been answered or dropped.
absl::Status ServeStream(Pipeline& pipeline, Peer& peer, std::shared_ptr<Caller> caller);

}  // namespace cans::server
