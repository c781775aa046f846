#include "client/cli/bench/recorder.h"

#include <algorithm>
#include <cmath>

#include "absl/strings/str_cat.h"

namespace cans::cli {
namespace {

Summary::Percentiles Rank(std::vector<float>& seconds) {
  if (seconds.empty()) return {};
  std::ranges::sort(seconds);
  const auto at = [&](double share) {
    return 1e3 *
           seconds[static_cast<size_t>(std::ceil(share * static_cast<double>(seconds.size()))) - 1];
  };
  return {at(0.5), at(0.95), at(0.99)};
}

}  // namespace

void Recorder::Add(absl::Time due, absl::Time finished, const Sample& sample) {
  const std::lock_guard lock(mutex_);
  const bool wrong = absl::IsDataLoss(sample.status);
  if (due < start_ && !wrong) return;
  ++summary_.requests;
  if (!sample.status.ok()) {
    ++summary_.errors;
    if (wrong && summary_.wrong_results++ == 0) summary_.first_error = sample.status;
    return summary_.first_error.Update(sample.status);
  }
  last_ = std::max(last_, finished);
  matrices_ += sample.matrices;
  batch_sizes_ += sample.batch_size;
  const double latency = absl::ToDoubleSeconds(finished - due);
  latency_.push_back(static_cast<float>(latency));
  wire_.push_back(
      static_cast<float>(std::max(0.0, latency - sample.queue_seconds - sample.compute_seconds)));
  queue_.push_back(static_cast<float>(sample.queue_seconds));
  compute_.push_back(static_cast<float>(sample.compute_seconds));
}

std::string Recorder::Progress() const {
  const std::lock_guard lock(mutex_);
  return absl::StrCat(summary_.requests, " requests, ", summary_.errors, " errors");
}

Summary Recorder::Summarize() {
  const std::lock_guard lock(mutex_);
  Summary summary = summary_;
  const double seconds = absl::ToDoubleSeconds(last_ - start_);
  const auto answered = static_cast<double>(latency_.size());
  summary.requests_per_second = answered / seconds;
  summary.matrices_per_second = static_cast<double>(matrices_) / seconds;
  summary.mean_batch_size = static_cast<double>(batch_sizes_) / std::max(answered, 1.0);
  summary.latency = Rank(latency_);
  summary.wire = Rank(wire_);
  summary.queue = Rank(queue_);
  summary.compute = Rank(compute_);
  return summary;
}

}  // namespace cans::cli
