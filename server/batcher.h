// Runs waiting jobs on the devices.
#pragma once

#include <condition_variable>
#include <mutex>
#include <set>
#include <span>
#include <thread>

#include "core/polar/outcome.h"
#include "server/batch_queue.h"
#include "server/busy_clock.h"
#include "server/occupancy.h"

namespace cans::server {

// One queue feeds the devices. Each has a worker thread for every batch that it can run at once,
// whatever their shapes and clients. While large matrices fill a CPU, one small batch at a time may
// pass them. Thread-safe. The backends and the cache must outlive it.
class Batcher {
 public:
  struct Hooks {
    std::function<void(int64_t matrices, const Outcome& outcome)> batch_ran;
    // The server cannot go on. May be called more than once.
    std::function<void(const absl::Status& cause)> device_lost;
    // It kept giving wrong results, and the other devices go on without it.
    std::function<void(const Backend& device)> device_taken_out;
  };

  Batcher(BatchQueue::Options options, const std::vector<Backend*>& backends, ScheduleCache& cache,
          Hooks hooks);
  // Fails the jobs still waiting with kUnavailable.
  ~Batcher();

  // Calls job->done exactly once, perhaps before returning.
  void Submit(JobPtr job);

  // Answers the waiting jobs that have expired or been cancelled. Does not block.
  void Sweep();

  size_t waiting() const;
  std::vector<BusyClock::Reading> busy() const;  // In the backends' order.

 private:
  struct Device {
    Backend& backend;
    Occupancy occupancy;
    bool passing = false;  // A small batch is, outside the occupancy.
    BusyClock clock = {};
  };

  void Serve(Device& device);
  // Runs a batch if one may start, and returns whether it did anything. It lets go of the lock
  // meanwhile.
  bool Work(Device& device, std::unique_lock<std::mutex>& lock);
  void CheckHealth(Backend& backend);
  // Takes the lock held, and leaves it released.
  void Drop(const std::vector<BatchQueue::Slice>& slices, std::unique_lock<std::mutex>& lock);
  void Run(const std::vector<BatchQueue::Slice>& slices, Backend& backend);
  // Requires the lock. Adds the job to `done` if this was its last slice.
  static void Retire(const BatchQueue::Slice& slice, std::vector<JobPtr>& done);
  static void Deliver(std::vector<JobPtr> done);

  ScheduleCache& cache_;
  const Hooks hooks_;
  mutable std::mutex mutex_;  // Guards the queue, and the status, report and times of its jobs.
  std::condition_variable changed_;
  BatchQueue queue_;
  std::list<Device> devices_;
  // The last device stays, so that every job gets an answer.
  std::set<const Backend*> in_service_;
  bool stopping_ = false;
  std::vector<std::thread> threads_;
};

}  // namespace cans::server
