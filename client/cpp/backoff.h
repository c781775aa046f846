// When to send a failed call again. gRPC's own retries stop at 256 KiB of request.
#pragma once

#include <algorithm>
#include <optional>
#include <random>

#include "absl/time/time.h"
#include "proto/retry.h"

namespace cans::client {

class Backoff {
 public:
  Backoff(absl::Duration retry_for, absl::Time deadline)
      : retry_for_(retry_for), give_up_(deadline) {}

  // The time of the next attempt, or nothing if `failure` is final.
  std::optional<absl::Time> Next(const absl::Status& failure, absl::Time now) {
    if (!IsRetryable(failure)) return std::nullopt;
    give_up_ = std::min(give_up_, now + retry_for_);
    thread_local std::minstd_rand random(std::random_device{}());
    const absl::Time next = now + pause_ * std::uniform_real_distribution(0.5, 1.0)(random);
    pause_ = std::min(pause_ * 2, absl::Milliseconds(kLongestPauseMs));
    return next < give_up_ ? std::optional(next) : std::nullopt;
  }

 private:
  absl::Duration retry_for_;
  absl::Time give_up_;
  absl::Duration pause_ = absl::Milliseconds(kFirstPauseMs);
};

}  // namespace cans::client
