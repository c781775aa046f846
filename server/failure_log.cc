#include "server/failure_log.h"

#include <utility>

namespace cans::server {

std::optional<FailureLog::Line> FailureLog::Add(Line failure, absl::Time now) {
  constexpr size_t kMaxDetailBytes = 1024;
  failure.detail = failure.detail.substr(0, kMaxDetailBytes);
  if (repeats_.empty()) began_ = now;
  const std::tuple kind(failure.message, failure.code, failure.client);
  if (const auto known = repeats_.find(kind); known != repeats_.end()) {
    failure.count = known->second.count + 1;
    known->second = std::move(failure);
    return std::nullopt;
  }
  if (repeats_.size() == kMaxKinds) {
    ++others_;
    return std::nullopt;
  }
  repeats_[kind].count = 0;
  return failure;
}

std::vector<FailureLog::Line> FailureLog::Flush(absl::Time now) {
  std::vector<Line> lines;
  if (now >= began_ && now < began_ + kPeriod) return lines;  // The clock may be set back.
  for (auto& [kind, last] : std::exchange(repeats_, {})) {
    if (last.count > 0) lines.push_back(std::move(last));
  }
  if (others_ > 0)
    lines.push_back({.message = "other clients failed too", .count = std::exchange(others_, 0)});
  return lines;
}

}  // namespace cans::server
