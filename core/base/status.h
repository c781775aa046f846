// Shorthand for creating and passing on absl::Status. Header only.
#pragma once

#include <utility>

#include "absl/status/status.h"
#include "absl/status/statusor.h"
#include "absl/strings/str_cat.h"
#include "core/base/constants.h"

#define CANS_RETURN_IF_ERROR(expression)                                    \
  do {                                                                      \
    if (absl::Status failure = (expression); !failure.ok()) return failure; \
  } while (false)

#define CANS_JOIN_INNER(a, b) a##b
#define CANS_JOIN(a, b) CANS_JOIN_INNER(a, b)
#define CANS_ASSIGN_OR_RETURN(target, expression)                                       \
  auto CANS_JOIN(result_, __LINE__) = (expression);                                     \
  if (!CANS_JOIN(result_, __LINE__).ok()) return CANS_JOIN(result_, __LINE__).status(); \
  target = *std::move(CANS_JOIN(result_, __LINE__))

namespace cans {

template <typename... Parts>
absl::Status Invalid(const Parts&... parts) {
  return absl::InvalidArgumentError(absl::StrCat(parts...));
}

// Gives an error one of the reasons of constants.h, for a client to act on.
inline absl::Status WithReason(absl::string_view reason, absl::Status status) {
  status.SetPayload(kReasonKey, absl::Cord(reason));
  return status;
}

// Empty if it has none.
inline std::string ReasonOf(const absl::Status& status) {
  return std::string(status.GetPayload(kReasonKey).value_or(absl::Cord()));
}

// Returns `status` with "context: " before its message, if it is an error and there is a context.
inline absl::Status WithContext(absl::string_view context, const absl::Status& status) {
  if (status.ok() || context.empty()) return status;
  absl::Status result(status.code(), absl::StrCat(context, ": ", status.message()));
  status.ForEachPayload(
      [&](absl::string_view key, const absl::Cord& value) { result.SetPayload(key, value); });
  return result;
}

}  // namespace cans
