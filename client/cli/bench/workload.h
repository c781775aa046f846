// The requests that the load tester sends, and the results that it expects.
#pragma once

#include <set>

#include "cans/engine.h"
#include "client/cli/arguments.h"
#include "client/cli/pending.h"

namespace cans::cli {

// How one request ended.
struct Sample {
  absl::Status status;  // kDataLoss: the result was wrong.
  int64_t matrices = 0;
  int64_t batch_size = 0;
  double queue_seconds = 0;
  double compute_seconds = 0;
};

// Immutable, so threads may share it. Request n is the same at every run.
class Workload {
 public:
  // Sends each input once, so that a bad request fails at once, and computes its result locally.
  static absl::StatusOr<Workload> Create(const Arguments& arguments, Client& client);

  // What it sends, and how the server computed that, in words.
  std::string Describe() const;

  Sample Run(Client& client, size_t n, absl::Duration timeout) const;

  // For tensor operations: Start, and once the future is ready, Check.
  Pending Start(Client& client, size_t n, const CallOptions& call) const;
  Sample Check(size_t n, const Answer& result) const;

 private:
  struct Case {
    Tensor input;
    std::optional<Tensor> step;
    Decomposition expected;
    double allowed = 0;
  };

  explicit Workload(const Arguments& arguments) : arguments_(&arguments) {}

  absl::Status AddCase(const std::vector<int64_t>& shape, Client& client, Engine& engine);
  // `report` is the server's.
  Answer Reference(const Case& c, const Report& report, Engine& engine) const;
  Sample RunSchedule(Client& client, size_t n, absl::Duration timeout) const;
  const Case& CaseOf(size_t n) const { return cases_[n % cases_.size()]; }

  const Arguments* arguments_;
  std::vector<Case> cases_;
  std::set<std::string> methods_;
};

}  // namespace cans::cli
