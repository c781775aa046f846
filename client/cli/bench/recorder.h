// Collects one measurement's samples.
#pragma once

#include <mutex>

#include "client/cli/bench/workload.h"

namespace cans::cli {

struct Summary {
  struct Percentiles {
    double p50 = 0, p95 = 0, p99 = 0;  // Milliseconds.
  };

  int concurrency = 0;  // Zero in an open loop.
  double rate = 0;      // Zero in a closed loop.
  int64_t requests = 0;
  int64_t errors = 0;  // Wrong results included.
  int64_t wrong_results = 0;
  absl::Status first_error;  // A wrong result, if there was one.
  double requests_per_second = 0;
  double matrices_per_second = 0;
  double mean_batch_size = 0;
  Percentiles latency, wire, queue, compute;
};

// Counts every request that was due within the window, however late it ends. Thread-safe.
class Recorder {
 public:
  Recorder(absl::Time start, absl::Time end) : start_(start), end_(end), last_(end) {}

  absl::Time end() const { return end_; }

  // `due` is when the request was meant to be sent, which in an open loop may be before it was.
  void Add(absl::Time due, absl::Time finished, const Sample& sample);

  std::string Progress() const;
  Summary Summarize();

 private:
  const absl::Time start_, end_;
  mutable std::mutex mutex_;
  absl::Time last_;
  Summary summary_;
  int64_t matrices_ = 0;
  int64_t batch_sizes_ = 0;
  std::vector<float> latency_, wire_, queue_, compute_;
};

}  // namespace cans::cli
