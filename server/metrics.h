// The Prometheus metrics. docs/operations.md lists them. No label's value comes from a caller.
#pragma once

#include <functional>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "absl/status/statusor.h"
#include "absl/time/time.h"
#include "core/polar/outcome.h"
#include "core/schedule/cache.h"
#include "server/busy_clock.h"

namespace cans::server {

struct Job;

// Thread-safe.
class Metrics {
 public:
  // What is read at each scrape, in place of being counted.
  struct Sample {
    size_t queued_jobs = 0;
    int open_streams = 0;
    size_t memory_budget = 0, memory_reserved = 0, memory_pooled = 0;
    std::vector<size_t> device_memory;
    std::vector<BusyClock::Reading> device_busy;
    int devices_out = 0;
    ScheduleCache::Stats cache;
  };

  Metrics(const std::string& backend, std::function<Sample()> sample);
  ~Metrics();

  // Starts the HTTP endpoint, and returns its port.
  absl::StatusOr<int> Serve(const std::string& address);
  void StopServing();

  void CountRequest(Operation operation, absl::StatusCode code);
  void CountNonFinite();
  void CountReload(bool succeeded);
  void SetCertificateExpiry(std::optional<absl::Time> expiry);
  // For a job whose deadline passed before it ran.
  void RecordExpired(const Job& job);
  void RecordBatch(int64_t matrices, const Outcome& outcome);
  // For a job whose result has been sent.
  void RecordResult(const Job& job);

 private:
  struct State;
  std::unique_ptr<State> state_;
};

}  // namespace cans::server
