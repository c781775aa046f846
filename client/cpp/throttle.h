// How many bytes a sender leaves unanswered. Holds no thread, lock or clock.
#pragma once

#include <algorithm>
#include <limits>

#include "proto/retry.h"

namespace cans::client {

// A full server reads the jobs that it refuses, so the link does not hold their sender back. As in
// TCP, a refusal lowers the limit to what the server has kept, and each round of answers then
// raises it by one call.
class Throttle {
 public:
  bool open() const { return unanswered_ == 0 || static_cast<double>(unanswered_) < limit_; }

  void Sent(size_t bytes) { unanswered_ += bytes; }

  void Answered(size_t bytes, const absl::Status& status) {
    unanswered_ -= bytes;
    const auto size = static_cast<double>(bytes);
    if (absl::IsResourceExhausted(status) && IsRetryable(status)) {
      limit_ = std::min(limit_, static_cast<double>(unanswered_));
    } else if (status.ok()) {
      limit_ += size * size / std::max({limit_, size, 1.0});
    }
  }

  // Nothing waits to be sent. If nothing is unanswered either, the overload is forgotten.
  void Rest() {
    if (unanswered_ == 0) limit_ = kNoLimit;
  }

 private:
  static constexpr double kNoLimit = std::numeric_limits<double>::infinity();

  size_t unanswered_ = 0;
  double limit_ = kNoLimit;
};

}  // namespace cans::client
