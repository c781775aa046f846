// Decides which waiting jobs run together. Holds no thread, lock or clock: the caller passes the
// time.
#pragma once

#include <deque>
#include <list>
#include <map>
#include <unordered_map>

#include "server/job.h"

namespace cans::server {

// Clients take turns. A turn runs the client's oldest job, together with as many matrices of the
// same key as fit, drawn evenly from all clients. A job of many matrices may span several turns.
//
// While a client's oldest job has spent half of its time waiting, its newest of that key goes
// instead. Otherwise, under overload, every job would start just before its deadline, and miss it.
class BatchQueue {
 public:
  struct Options {
    size_t max_batch_bytes = size_t{64} << 20;  // A larger matrix runs alone.
    int64_t max_batch_matrices = 4096;
    absl::Duration max_delay;  // Zero: an idle worker never waits for company.
  };

  // Matrices [first, first + count) of a job.
  struct Slice {
    JobPtr job;
    int64_t first = 0;
    int64_t count = 0;
  };

  struct Batch {
    std::vector<Slice> slices;   // All have one key.
    std::vector<Slice> dropped;  // Cancelled, expired or already failed.
  };

  explicit BatchQueue(Options options) : options_(options) {}

  // Requires a job with at least one matrix, and with `submitted` set.
  void Push(JobPtr job);

  // Has no slices if nothing is due, or if the next turn's batch does not fit. That then keeps its
  // place.
  using Fits = absl::FunctionRef<bool(const Job& first, int64_t matrices)>;
  Batch Pop(absl::Time now, Fits fits = Anything);

  // The oldest small job of the next client that has one, or a few milliseconds' worth of it.
  Batch PopSmall(absl::Time now);

  // Removes the jobs that Pop would drop.
  std::vector<Slice> Sweep(absl::Time now);

  // When Pop will next have something, if nothing more is pushed.
  absl::Time NextDue() const;

  size_t size() const { return jobs_; }

 private:
  struct Waiting {
    Slice rest;
    uint64_t ticket;
  };
  struct Client {
    std::string name;
    std::unordered_map<std::string, std::deque<Waiting>> by_key;
    std::map<uint64_t, const Job*> by_age;
    std::map<uint64_t, const Job*> small_by_age;
  };

  static bool Anything(const Job& /*first*/, int64_t /*matrices*/) { return true; }
  static bool IsDead(const Job& job, absl::Time now);
  static bool IsLate(const Slice& rest, absl::Time now);
  // Accounts for `count` matrices that have left a waiting job. Returns whether that ends it.
  bool Release(Client& client, Waiting& waiting, int64_t count);
  int64_t Capacity(const Job& job) const;
  absl::Time Due(const Client& client) const;
  // Takes from the client's next job with this key. Returns false if it has none.
  bool Take(Client& client, const std::string& key, absl::Time now, int64_t& room, Batch& batch);

  const Options options_;
  std::list<Client> clients_;  // The next turn is the first's.
  std::unordered_map<std::string, int64_t> matrices_by_key_;
  uint64_t next_ticket_ = 0;
  size_t jobs_ = 0;
};

}  // namespace cans::server
