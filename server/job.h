// One tensor's way through the server.
#pragma once

#include <atomic>
#include <functional>
#include <memory>
#include <string>
#include <vector>

#include "absl/time/clock.h"
#include "core/base/buffer_pool.h"
#include "core/base/shape.h"
#include "core/polar/matrices.h"
#include "server/memory_budget.h"

namespace cans::server {

// The multiply-adds in one product with a plan's matrix.
inline double Work(const Plan& plan) { return plan.costs.apply / 2; }
// A matrix of no more work than this, about 256 × 256, takes a few milliseconds on one core.
inline constexpr double kSmallWork = 0x1p24;

// The first four are jobs.
enum class Operation {
  kOrthogonalize,
  kRetract,
  kPolar,
  kNearestRotation,
  kSchedule,
  kInfo,
  kStream
};

// Who sent a job. All the jobs of one call share it.
struct Caller {
  std::string client;  // Takes one turn in the queue, however many calls it has.
  std::string name;    // For the log. It may hold any bytes.
  std::string address;
  absl::Time deadline = absl::InfiniteFuture();
  std::atomic<bool> cancelled = false;
};

// Belongs to the handler until it is submitted, to the batcher until `done` is called, and then to
// the handler again. A refused job has an error status and no data.
struct Job final : Interrupt {
  absl::Status Check() const override {
    if (caller->cancelled) return absl::CancelledError("the job was cancelled");
    if (deadline == absl::InfiniteFuture() || absl::Now() < deadline) return absl::OkStatus();
    return absl::DeadlineExceededError("the job's deadline passed while it ran");
  }

  // A client cancels at its own deadline, which is a little before the one that it sent.
  bool IsOutOfTime(absl::Time now) const { return deadline <= now + absl::Milliseconds(50); }

  size_t input_bytes() const { return stack.bytes() * (plan.step_size ? 2 : 1); }
  size_t result_bytes() const { return stack.bytes() + hermitian_bytes; }
  size_t input_offset() const { return plan.goal == Goal::kFactor ? 0 : result_bytes(); }
  size_t data_bytes() const { return input_offset() + input_bytes(); }

  std::byte* input() const { return data.get() + input_offset(); }
  std::byte* step() const { return plan.step_size ? input() + stack.bytes() : nullptr; }
  std::byte* hermitian() const { return data.get() + stack.bytes(); }

  Matrices matrices() const {
    return {&plan, stack.count, input(), data.get(), step(), this, hermitian()};
  }

  // What travels.
  std::byte* upload() const { return packed_bytes > 0 ? packed.get() : input(); }
  size_t upload_bytes() const { return packed_bytes > 0 ? packed_bytes : input_bytes(); }
  std::byte* download() const { return (packed_bytes > 0 ? packed : data).get(); }
  size_t download_bytes() const { return packed_bytes > 0 ? packed_bytes : result_bytes(); }

  uint64_t id = 0;
  std::string name;  // Escaped and bounded: safe to log.
  Operation operation = Operation::kOrthogonalize;
  std::vector<int64_t> shape;
  MatrixStack stack;
  size_t hermitian_bytes = 0;
  Plan plan;
  bool small = false;    // It may pass larger jobs.
  std::string key;       // Jobs with equal keys have equal plans, and can share a batch.
  size_t workspace = 0;  // What the budget holds for it.
  std::shared_ptr<Caller> caller;
  absl::Time deadline = absl::InfiniteFuture();

  MemoryBudget::Reservation reservation;  // Before `data`, so as to outlast it.
  // The input and any step, and then the result in the input's place. A goal beyond U needs its
  // input to the end, so that lies behind the result.
  Buffer data;
  Buffer packed;  // With `compress`: the input's blocks, and then the result's.
  size_t packed_bytes = 0;
  double packing_error = 0;

  absl::Time arrived, submitted, finished;
  int64_t unfinished = 0;  // Matrices.
  bool expired = false;    // Its deadline passed while it waited.
  absl::Status status;
  Outcome outcome;  // Of the matrices that have run.
  Report report;
  std::function<void(std::shared_ptr<Job>)> done;  // Must not block.
};

using JobPtr = std::shared_ptr<Job>;

}  // namespace cans::server
