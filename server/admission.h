// Turns a header into a job with its memory reserved, or refuses it.
#pragma once

#include "server/job.h"

namespace cans::v1 {
class JobHeader;
}

namespace cans::server {

// Thread-safe. The backends and the cache must outlive it.
class Admission {
 public:
  Admission(std::vector<Backend*> backends, ScheduleCache& cache,
            std::shared_ptr<MemoryBudget> budget, std::shared_ptr<BufferPool> buffers,
            absl::Duration timeout);

  // Blocks while the server is full. Always returns a job; see its status. `uploads` counts the
  // unfinished ones that this holds up.
  JobPtr Admit(const v1::JobHeader& header, std::shared_ptr<Caller> caller, size_t uploads) const;

  // Enough of a job to refuse it by name.
  static JobPtr Describe(const v1::JobHeader& header, std::shared_ptr<Caller> caller);

 private:
  absl::Status Prepare(const v1::JobHeader& header, size_t uploads, Job& job) const;

  const std::vector<Backend*> backends_;
  BackendTraits traits_;  // What all the devices can do, since any may get the job.
  ScheduleCache& cache_;
  const std::shared_ptr<MemoryBudget> budget_;
  const std::shared_ptr<BufferPool> buffers_;
  const absl::Duration timeout_;
};

}  // namespace cans::server
