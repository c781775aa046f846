// Bounds what gRPC holds outside the memory budget.
//
// Its windows grow to fit each link, and it goes on filling one while its stream is not being read.
// Nothing tells how much lies there, so the heap is measured. Past a limit, the server stops making
// streams wait: it refuses their jobs as retryable, and so reads their data and drops it.
//
// gRPC's own quota is the last resort, against a peer that evades that. It resets streams of its
// own choosing, which released clients do not retry.
#pragma once

#include <grpcpp/resource_quota.h>

#include "core/base/buffer_pool.h"
#include "server/options.h"

namespace cans::server {

// Thread-safe.
class Spill {
 public:
  // What the heap holds now does not count.
  Spill(const Options& options, std::shared_ptr<const BufferPool> buffers);

  // Whether it is past the limit. It takes microseconds.
  bool Excessive() const;

  grpc::ResourceQuota& quota() { return quota_; }

  // Gives the quota room for a message on each.
  void FitQuota(int open_streams);

 private:
  int64_t Outside() const;

  const std::shared_ptr<const BufferPool> buffers_;
  const bool listening_;  // In process there are no windows, and the heap is the caller's too.
  const int64_t limit_;
  const int64_t at_start_;
  grpc::ResourceQuota quota_;
};

}  // namespace cans::server
