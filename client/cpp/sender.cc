#include "client/cpp/sender.h"

#include "absl/time/clock.h"

namespace cans::client {
namespace {

constexpr auto kIdle = std::chrono::milliseconds(200);
constexpr absl::Duration kReconnectWait = absl::Milliseconds(50);
// Opening a stream starts threads at both ends, so one outlasts a trainer's pause between steps.
constexpr absl::Duration kLinger = absl::Seconds(2);
constexpr absl::Duration kMaxStreamAge = absl::Seconds(10);

}  // namespace

Sender::Sender(Connection& connection, AttemptSink sink)
    : connection_(connection), sink_(std::move(sink)), thread_([this] { Run(); }) {}

Sender::~Sender() {
  {
    const std::lock_guard lock(mutex_);
    stopping_ = true;
    for (JobStream& stream : streams_) stream.Cancel();
  }
  changed_.notify_one();
  thread_.join();
}

void Sender::Push(CallPtr call) {
  const std::lock_guard lock(mutex_);
  queue_.Push(std::move(call), absl::Now());
  changed_.notify_one();
}

void Sender::Conclude(const CallPtr& call, absl::StatusOr<Decomposition> result) {
  {
    const std::lock_guard lock(mutex_);
    const bool held_back = !throttle_.open();
    throttle_.Answered(call->upload_bytes(), result.status());
    if (queue_.empty() && result.ok()) throttle_.Rest();
    if (held_back) changed_.notify_one();
  }
  sink_(call, std::move(result));
}

void Sender::Run() {
  connection_.AwaitReplicas();
  JobStream* open = nullptr;
  absl::Time opened;
  absl::Time waited;
  absl::Time sent;
  const auto ready = [&] { return stopping_ || (!queue_.empty() && throttle_.open()); };
  while (true) {
    // Not for every call, or a long queue would take that many waits to fail.
    if (open == nullptr && absl::Now() > waited + kReconnectWait) {
      connection_.Reconnect(absl::Now() + kReconnectWait);
      waited = absl::Now();
    }
    std::list<JobStream> ended;  // Destroyed after the lock is released, since that joins threads.
    std::unique_lock lock(mutex_);
    if (streams_.empty()) changed_.wait(lock, ready);
    const bool idle = !changed_.wait_for(lock, kIdle, ready);
    if (stopping_) return;

    for (auto next = streams_.begin(); next != streams_.end();) {
      const auto stream = next++;
      // A stream whose calls have all timed out is cancelled, so that the server drops them too.
      if (&*stream != open && stream->Abandoned()) ended.splice(ended.end(), streams_, stream);
    }
    const absl::Time now = absl::Now();
    if (open != nullptr && (idle ? open->Abandoned() || (!open->Wanted() && now > sent + kLinger)
                                 : !open->usable() || now > opened + kMaxStreamAge)) {
      lock.unlock();
      std::exchange(open, nullptr)->Close();
    } else if (!idle) {
      const CallPtr call = queue_.Pop(now);
      if (open == nullptr) {
        open = &streams_.emplace_back(connection_, std::bind_front(&Sender::Conclude, this));
        opened = now;
      }
      sent = now;
      throttle_.Sent(call->upload_bytes());
      lock.unlock();
      call->finished ? Conclude(call, absl::CancelledError()) : open->Send(call);
    }
  }
}

}  // namespace cans::client
