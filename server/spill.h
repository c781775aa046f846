// Bounds what gRPC holds outside the memory budget.
//
// Its windows grow to fit each link, and it goes on filling one while its stream is not being read.
// Nothing tells how much lies there, so the heap is measured. There are three limits:
//
// 1. The server stops making streams wait. It refuses their jobs as retryable, and so reads their
//    data and drops it.
// 2. Data comes faster than it can even be dropped. The server cancels the streams that bring it
//    and have nothing to lose, which frees their windows at once. Every client sends those jobs
//    again.
// 3. gRPC's own quota is the last resort, against a peer that evades both. It resets streams of its
//    own choosing, which released clients do not retry.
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

  // Whether it is past the first limit, and past the second. Each takes microseconds.
  bool ForbidsWaiting() const;
  bool ForbidsReceiving(int open_streams) const;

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
