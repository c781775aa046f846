// A compressed job's two conversions. They do nothing to any other. Header only.
#pragma once

#include "proto/blocks.h"
#include "server/job.h"

namespace cans::server {

// Call once the upload is whole.
inline absl::Status UnpackInput(Job& job) {
  if (job.packed_bytes == 0) return absl::OkStatus();
  CANS_ASSIGN_OR_RETURN(job.packing_error, wire::Unpack(job.plan.layout.dtype, job.stack,
                                                        job.packed.get(), job.data.get()));
  return absl::OkStatus();
}

// Call once the job has succeeded.
inline void PackResult(Job& job) {
  if (job.packed_bytes == 0) return;
  wire::Pack(job.plan.layout.dtype, job.stack, job.data.get(), wire::Rounding::kScattered,
             job.packed.get());
  wire::AllowForPacking(job.packing_error, job.report);
}

}  // namespace cans::server
