#include "server/assembler.h"

#include <algorithm>

#include "proto/retry.h"
#include "server/options.h"
#include "server/packing.h"

namespace cans::server {

absl::Status Assembler::CheckNew(uint64_t id) const {
  if (in_use_.contains(id)) return Invalid("job id ", id, " is already in use on this stream");
  return absl::OkStatus();
}

void Assembler::Open(JobPtr job, absl::Time now) {
  const uint64_t id = job->id;
  in_use_.insert(id);
  std::erase(failed_, id);
  if (!job->status.ok()) return Fail(std::move(job), absl::OkStatus());
  if (job->upload_bytes() == 0) return sink_(std::move(job));
  if (uploads_.size() >= kMaxUploadsPerStream) {
    return Fail(std::move(job), absl::ResourceExhaustedError(
                                    absl::StrCat("a stream may have ", kMaxUploadsPerStream,
                                                 " unfinished uploads; finish one first")));
  }
  uploads_[id] = {std::move(job), 0, now};
}

absl::Status Assembler::Append(uint64_t id, uint64_t offset, const wire::FrameData& data,
                               absl::Time now) {
  if (data.size() == 0) return absl::OkStatus();
  const auto found = uploads_.find(id);
  if (found == uploads_.end()) {
    if (std::ranges::find(failed_, id) != failed_.end()) return absl::OkStatus();
    return Invalid("a chunk came for job id ", id,
                   ", which has no header or already has all its data");
  }
  Upload& upload = found->second;
  const size_t total = upload.job->upload_bytes();
  if (offset != upload.received) {
    FailUpload(id, Invalid("a chunk is ", offset < upload.received ? "repeated" : "missing",
                           ": got offset ", offset, " after ", upload.received, " bytes"));
  } else if (data.size() > total - upload.received) {
    FailUpload(
        id, Invalid("the data is longer than the ", total, " bytes that the header's shape needs"));
  } else {
    data.CopyTo(upload.job->upload() + upload.received);
    upload.received += data.size();
    upload.progressed = now;
    if (upload.received < total) return absl::OkStatus();
    if (const absl::Status unpacked = UnpackInput(*upload.job); unpacked.ok()) {
      sink_(std::move(uploads_.extract(found).mapped().job));
    } else {
      FailUpload(id, unpacked);
    }
  }
  return absl::OkStatus();
}

void Assembler::FailStalled(absl::Time cutoff) {
  for (auto next = uploads_.begin(); next != uploads_.end();) {
    const auto& [id, upload] = *next++;
    if (upload.progressed >= cutoff) continue;
    FailUpload(id, Retryable(absl::DeadlineExceededError(
                       absl::StrCat("the upload stalled after ", upload.received, " of ",
                                    upload.job->upload_bytes(), " bytes"))));
  }
}

void Assembler::FailIncomplete() {
  while (!uploads_.empty()) {
    const auto& [id, upload] = *uploads_.begin();
    FailUpload(id, Invalid("the stream ended after ", upload.received, " of ",
                           upload.job->upload_bytes(), " bytes"));
  }
}

void Assembler::Excuse(absl::Duration pause) {
  for (auto& [id, upload] : uploads_) upload.progressed += pause;
}

void Assembler::Fail(JobPtr job, const absl::Status& status) {
  job->status.Update(status);
  job->data = job->packed = nullptr;
  job->reservation = nullptr;
  failed_.push_back(job->id);
  if (failed_.size() > kMaxJobsPerStream) failed_.pop_front();
  sink_(std::move(job));
}

void Assembler::FailUpload(uint64_t id, const absl::Status& status) {
  Fail(std::move(uploads_.extract(id).mapped().job), status);
}

}  // namespace cans::server
