// Puts one stream's chunks together into jobs. Holds no thread, lock or clock.
#pragma once

#include <deque>
#include <map>
#include <unordered_set>

#include "proto/frame.h"
#include "server/job.h"

namespace cans::server {

// Every job given to Open comes out through the sink exactly once: with an OK status if each byte
// of its buffer has been written, and otherwise with an error and without its memory. A method's
// own error means that the caller broke the protocol, and the stream must end.
class Assembler {
 public:
  using Sink = std::function<void(JobPtr)>;

  explicit Assembler(Sink sink) : sink_(std::move(sink)) {}

  // Call before admitting a job with this id.
  absl::Status CheckNew(uint64_t id) const;

  // Takes an admitted or refused job. The chunks of a refused job are ignored.
  void Open(JobPtr job, absl::Time now);

  absl::Status Append(uint64_t id, uint64_t offset, const wire::FrameData& data, absl::Time now);

  // Frees the id of a job whose answer is being sent.
  void Release(uint64_t id) { in_use_.erase(id); }

  // Fails the uploads that have made no progress since `cutoff`.
  void FailStalled(absl::Time cutoff);

  // The stream has no more chunks: fails the uploads that are left.
  void FailIncomplete();

  // Does not count `pause`, during which the server was not reading, against the uploads.
  void Excuse(absl::Duration pause);

  size_t uploads() const { return uploads_.size(); }
  size_t unanswered() const { return in_use_.size(); }

 private:
  struct Upload {
    JobPtr job;
    size_t received = 0;
    absl::Time progressed;
  };

  void Fail(JobPtr job, const absl::Status& status);
  void FailUpload(uint64_t id, const absl::Status& status);

  const Sink sink_;
  std::map<uint64_t, Upload> uploads_;
  std::unordered_set<uint64_t> in_use_;
  std::deque<uint64_t> failed_;  // The latest, whose chunks may still be on their way.
};

}  // namespace cans::server
