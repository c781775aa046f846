#include "server/stream_session.h"

#include <set>

#include "absl/time/clock.h"
#include "proto/convert.h"
#include "proto/retry.h"
#include "server/assembler.h"

namespace cans::server {
namespace {

constexpr size_t kLargeMessageBytes = size_t{128} << 10;
constexpr absl::Duration kPromptWrite = absl::Milliseconds(100);

// Finished jobs on their way to the writer. Its lock is never held across other work, so that no
// stream can delay a worker.
class Outbox {
 public:
  void Push(JobPtr job) {
    const std::lock_guard lock(mutex_);
    jobs_.push_back(std::move(job));
    changed_.notify_one();
  }

  JobPtr Pop() {
    std::unique_lock lock(mutex_);
    changed_.wait(lock, [&] { return !jobs_.empty(); });
    JobPtr job = std::move(jobs_.front());
    jobs_.pop_front();
    return job;
  }

 private:
  std::mutex mutex_;
  std::condition_variable changed_;
  std::deque<JobPtr> jobs_;
};

class Session {
 public:
  Session(Pipeline& pipeline, Peer& peer, std::shared_ptr<Caller> caller)
      : pipeline_(pipeline),
        peer_(peer),
        caller_(std::move(caller)),
        assembler_([this](JobPtr job) { Dispatch(std::move(job)); }) {}

  absl::Status Run() {
    const Watchdog::Registration watch = pipeline_.watchdog().Watch([this] { Check(); });
    std::thread writer([this] {
      while (const JobPtr job = outbox_.Pop()) Answer(job);
    });
    absl::Status status;
    for (grpc::ByteBuffer message; status.ok() && peer_.Read(message);) status = Accept(message);
    if (peer_.IsCancelled()) caller_->cancelled = true;

    std::unique_lock lock(mutex_);
    assembler_.FailIncomplete();
    answered_.wait(lock, [&] { return assembler_.unanswered() == 0; });
    lock.unlock();
    outbox_.Push(nullptr);
    writer.join();
    return caller_->cancelled ? absl::CancelledError("the stream was cancelled") : status;
  }

 private:
  absl::Status Accept(const grpc::ByteBuffer& message) {
    if (message.Length() >= kLargeMessageBytes && !Advancing() &&
        pipeline_.spill().ForbidsReceiving()) {
      peer_.Cancel();
    }
    v1::ProcessRequest request;
    CANS_ASSIGN_OR_RETURN(const wire::FrameData data, wire::FrameData::Decode(message, request));
    if (request.has_header()) CANS_RETURN_IF_ERROR(peer_.Authenticate());
    std::unique_lock lock(mutex_);
    if (request.has_header()) {
      CANS_RETURN_IF_ERROR(assembler_.CheckNew(request.id()));
      // Backpressure: nothing more is read from this stream until the job has its place.
      const absl::Time paused = absl::Now();
      admitting_ = true;
      const absl::Status place = AwaitPlace(lock);
      const size_t uploads = assembler_.uploads();
      lock.unlock();
      JobPtr job = place.ok() ? pipeline_.Admit(request.header(), caller_, uploads)
                              : Admission::Describe(request.header(), caller_);
      job->status.Update(place);
      job->id = request.id();
      lock.lock();
      if (job->status.ok()) admitted_.insert(job.get());
      admitting_ = false;
      assembler_.Excuse(absl::Now() - paused);
      assembler_.Open(std::move(job), absl::Now());
    }
    return assembler_.Append(request.id(), request.offset(), data, absl::Now());
  }

  // Whether it has work under way whose results are being read. To cancel such a stream could keep
  // a long job from ever ending.
  bool Advancing() {
    const std::lock_guard lock(mutex_);
    return !admitted_.empty() && !WritingSince(absl::Now() - kPromptWrite);
  }

  bool WritingSince(absl::Time cutoff) const {
    const int64_t since = writing_since_;
    return since != 0 && absl::FromUnixNanos(since) < cutoff;
  }

  // Waits until the stream may have another job, unless waiting takes too much memory. Then jobs
  // are refused, and a caller that does not even read the refusals is cancelled.
  absl::Status AwaitPlace(std::unique_lock<std::mutex>& lock) {
    constexpr auto kCrowdPoll = std::chrono::milliseconds(2);
    const auto fewer_than = [&](size_t count) { return assembler_.unanswered() < count; };
    while (!fewer_than(kMaxJobsPerStream)) {
      if (pipeline_.spill().WhoMayWait() == MemoryBudget::MayWait::kAll) {
        answered_.wait_for(lock, kCrowdPoll);
      } else if (answered_.wait_for(lock, kCrowdPoll,
                                    [&] { return fewer_than(2 * kMaxJobsPerStream); })) {
        return Retryable(absl::ResourceExhaustedError(
            absl::StrCat("the stream has ", kMaxJobsPerStream, " unanswered jobs; try again")));
      } else {
        peer_.Cancel();
      }
    }
    return absl::OkStatus();
  }

  void Dispatch(JobPtr job) {
    if (!job->status.ok()) return outbox_.Push(std::move(job));
    job->done = [this](JobPtr finished) { outbox_.Push(std::move(finished)); };
    pipeline_.Submit(std::move(job));
  }

  void Answer(const JobPtr& job) {
    {
      const std::lock_guard lock(mutex_);
      assembler_.Release(job->id);
      answered_.notify_one();
    }
    const absl::Status answer = pipeline_.Conclude(*job);
    const bool sent = !caller_->cancelled && Send(job, answer);
    if (!sent) caller_->cancelled = true;
    pipeline_.Record(*job, sent ? answer : absl::CancelledError("the caller has gone"));
    const std::lock_guard lock(mutex_);
    admitted_.erase(job.get());
  }

  bool Send(const JobPtr& job, const absl::Status& answer) {
    const size_t total = answer.ok() ? job->download_bytes() : 0;
    v1::ProcessResponse response;
    response.set_id(job->id);
    v1::ResultHeader& header = *response.mutable_header();
    header.set_code(answer.raw_code());
    header.set_message(std::string(answer.message()));
    header.set_retryable(IsRetryable(answer));
    header.set_reason(ReasonOf(answer));
    header.set_bytes(total);
    if (answer.ok()) *header.mutable_report() = wire::ToProto(job->report);
    size_t offset = 0;
    do {
      const size_t size = std::min(kChunkBytes, total - offset);
      response.set_offset(offset);
      writing_since_ = absl::GetCurrentTimeNanos();
      const bool written =
          peer_.Write(wire::EncodeFrame(response, {job->download() + offset, size}, job));
      writing_since_ = 0;
      if (!written) return false;
      response.clear_header();
      offset += size;
    } while (offset < total);
    return true;
  }

  // On the watchdog's thread.
  void Check() {
    if (peer_.IsCancelled()) caller_->cancelled = true;
    const absl::Time cutoff = absl::Now() - pipeline_.options().stall_timeout;
    if (WritingSince(cutoff)) peer_.Cancel();
    const std::unique_lock lock(mutex_, std::try_to_lock);
    if (lock.owns_lock() && !admitting_) assembler_.FailStalled(cutoff);
  }

  Pipeline& pipeline_;
  Peer& peer_;
  const std::shared_ptr<Caller> caller_;
  Outbox outbox_;
  std::atomic<int64_t> writing_since_ = 0;  // Unix nanoseconds, or zero between writes.

  std::mutex mutex_;  // Guards the rest.
  std::condition_variable answered_;
  Assembler assembler_;
  std::set<const Job*> admitted_;  // Until the result has been sent.
  bool admitting_ = false;
};

}  // namespace

absl::Status ServeStream(Pipeline& pipeline, Peer& peer, std::shared_ptr<Caller> caller) {
  return Session(pipeline, peer, std::move(caller)).Run();
}

}  // namespace cans::server
