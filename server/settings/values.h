// Settings' values as text. Each parser takes only what has one meaning, and its error says what
// would work.
#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include "absl/status/statusor.h"
#include "absl/time/time.h"

namespace cans::server {

// Decimal, with underscores between the digits if you like.
absl::StatusOr<int> ParseCount(absl::string_view text, int least, int most);
// Counts, with commas or spaces between them.
absl::StatusOr<std::vector<int>> ParseCounts(absl::string_view text);
// Bytes, such as 1048576, 512MB or 1.5GiB.
absl::StatusOr<size_t> ParseSize(absl::string_view text);
// Such as 500us or 1m30s. A bare number is in seconds.
absl::StatusOr<absl::Duration> ParseTime(absl::string_view text);
absl::StatusOr<bool> ParseSwitch(absl::string_view text);

std::string FormatSize(size_t bytes);

// In double quotes, escaped and bounded: safe in a message.
std::string Shown(absl::string_view text);

}  // namespace cans::server
