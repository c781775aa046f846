// Marks the errors after which the same job may succeed. Header only.
#pragma once

#include "absl/status/status.h"

namespace cans {

// Also the name of the trailing metadata that carries the mark on unary calls.
inline constexpr char kRetryableKey[] = "cans-retryable";

inline absl::Status Retryable(absl::Status status) {
  status.SetPayload(kRetryableKey, absl::Cord("1"));
  return status;
}

inline bool IsRetryable(const absl::Status& status) {
  return absl::IsUnavailable(status) || status.GetPayload(kRetryableKey).has_value();
}

}  // namespace cans
