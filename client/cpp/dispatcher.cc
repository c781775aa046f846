#include "client/cpp/dispatcher.h"

#include "absl/strings/match.h"
#include "absl/time/clock.h"
#include "core/base/status.h"

namespace cans::client {
namespace {

size_t Weight(const Call& call) { return call.upload_bytes() + 1; }

}  // namespace

Dispatcher::Dispatcher(Connection& connection) : loads_(connection.streams(), 0) {
  for (size_t sender = 0; sender < loads_.size(); ++sender) {
    senders_.push_back(std::make_unique<Sender>(
        connection.ForSender(sender),
        [this, sender](const CallPtr& call, absl::StatusOr<Decomposition> result) {
          Conclude(sender, call, std::move(result));
        }));
  }
  timer_ = std::thread([this] { KeepTime(); });
}

Dispatcher::~Dispatcher() {
  std::unique_lock lock(mutex_);
  stopping_ = true;
  const Agenda unfinished = deadlines_;
  lock.unlock();
  changed_.notify_one();
  timer_.join();
  for (const auto& [deadline, call] : unfinished)
    Finish(call, absl::CancelledError("the client was destroyed"));
  senders_.clear();
}

void Dispatcher::Submit(const CallPtr& call) {
  const std::lock_guard lock(mutex_);
  const auto entry = deadlines_.emplace(call->deadline, call).first;
  if (entry == deadlines_.begin() && call->deadline != absl::InfiniteFuture())
    changed_.notify_one();
  Send(call);
}

void Dispatcher::Send(const CallPtr& call) {
  const auto lightest = std::ranges::min_element(loads_);
  *lightest += Weight(*call);
  senders_[lightest - loads_.begin()]->Push(call);
}

void Dispatcher::Conclude(size_t sender, const CallPtr& call,
                          absl::StatusOr<Decomposition> result) {
  {
    const std::lock_guard lock(mutex_);
    loads_[sender] -= Weight(*call);
    if (const auto next = call->backoff.Next(result.status(), absl::Now());
        next && !call->finished) {
      retries_.emplace(*next, call);
      return changed_.notify_one();
    }
  }
  Finish(call, std::move(result));
}

void Dispatcher::Finish(const CallPtr& call, absl::StatusOr<Decomposition> result) {
  if (call->finished.exchange(true)) return;
  {
    const std::lock_guard lock(mutex_);
    deadlines_.erase({call->deadline, call});
  }
  // The server names the tensor in its own errors.
  if (const std::string& name = call->header.name();
      !result.ok() && !absl::StartsWith(result.status().message(), name + ": ")) {
    result = WithContext(name, result.status());
  }
  call->deliver(std::move(result));
}

void Dispatcher::KeepTime() {
  const auto first = [](const Agenda& agenda) {
    return agenda.empty() ? absl::InfiniteFuture() : agenda.begin()->first;
  };
  std::unique_lock lock(mutex_);
  while (!stopping_) {
    const absl::Time now = absl::Now();
    if (first(deadlines_) <= now) {
      const CallPtr call = deadlines_.extract(deadlines_.begin()).value().second;
      lock.unlock();
      Finish(call, absl::DeadlineExceededError("the call's deadline passed"));
      lock.lock();
    } else if (first(retries_) <= now) {
      Send(retries_.extract(retries_.begin()).value().second);
    } else {
      changed_.wait_until(
          lock,
          absl::ToChronoTime(std::min({first(deadlines_), first(retries_), now + absl::Hours(1)})));
    }
  }
}

}  // namespace cans::client
