// Marks the errors after which the same job may succeed. Header only.
#pragma once

#include "absl/status/status.h"
#include "core/base/constants.h"

namespace cans {

inline absl::Status Retryable(absl::Status status) {
  status.SetPayload(kRetryableKey, absl::Cord("1"));
  return status;
}

inline bool IsRetryable(const absl::Status& status) {
  return absl::IsUnavailable(status) || status.GetPayload(kRetryableKey).has_value();
}

}  // namespace cans
