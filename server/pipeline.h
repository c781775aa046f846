// The parts behind the RPC handlers, wired together: admission, the batcher and the devices.
#pragma once

#include <grpcpp/resource_quota.h>

#include "cans/server_info.h"
#include "server/admission.h"
#include "server/batcher.h"
#include "server/devices.h"
#include "server/failure_log.h"
#include "server/metrics.h"
#include "server/spill.h"
#include "server/watchdog.h"

namespace cans::server {

// Thread-safe. Every job from Admit goes, through Submit or not, to Conclude and then Record.
class Pipeline {
 public:
  Pipeline(Options options, std::shared_ptr<BufferPool> buffers, Devices devices,
           std::function<void(const absl::Status&)> device_lost);
  ~Pipeline();

  const Options& options() const { return options_; }
  ScheduleCache& cache() { return cache_; }
  MemoryBudget& budget() { return *budget_; }
  Spill& spill() { return *spill_; }
  grpc::ResourceQuota& quota() { return quota_; }
  Metrics& metrics() { return *metrics_; }
  Watchdog& watchdog() { return watchdog_; }
  ServerInfo Info() const;

  // Takes one of the max_streams places, for as long as the result lives.
  absl::StatusOr<std::shared_ptr<void>> OpenStream();

  JobPtr Admit(const v1::JobHeader& header, std::shared_ptr<Caller> caller,
               size_t uploads = 0) const {
    return admission_.Admit(header, std::move(caller), uploads);
  }
  void Submit(JobPtr job) { batcher_->Submit(std::move(job)); }

  // Readies the result to be sent, and returns the status to answer with. Packing it, or explaining
  // NaN, reads the whole tensor, so no worker calls this.
  absl::Status Conclude(Job& job);

  // Counts and logs an answer.
  void Record(const Job& job, const absl::Status& answer);
  // The same for a whole call that is no job.
  void Record(Operation operation, const Caller& caller, const absl::Status& answer);

 private:
  void LogFailure(const char* message, const Caller& caller, const absl::Status& answer);
  void FlushFailures(absl::Time now);
  std::vector<Backend*> backends() const;
  Metrics::Sample Sample() const;
  void BalanceMemory();

  const Options options_;
  const std::shared_ptr<BufferPool> buffers_;
  const Devices devices_;
  ScheduleCache cache_;
  const std::shared_ptr<Spill> spill_;
  grpc::ResourceQuota quota_;
  const std::shared_ptr<MemoryBudget> budget_;
  const Admission admission_;
  std::atomic<int> open_streams_ = 0;
  std::mutex failures_mutex_;
  FailureLog failures_;
  Watchdog watchdog_;
  std::unique_ptr<Metrics> metrics_;
  std::unique_ptr<Batcher> batcher_;
  Watchdog::Registration sweeping_;
};

}  // namespace cans::server
