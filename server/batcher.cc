#include "server/batcher.h"

#include <utility>

#include "absl/time/clock.h"
#include "core/polar/execute.h"
#include "core/polar/report.h"

namespace cans::server {

Batcher::Batcher(BatchQueue::Options options, const std::vector<Backend*>& backends,
                 ScheduleCache& cache, Hooks hooks)
    : cache_(cache), hooks_(std::move(hooks)), queue_(options) {
  const std::lock_guard lock(mutex_);
  for (Backend* backend : backends) {
    const Backend::Info& info = backend->info();
    in_service_.insert(backend);
    devices_.push_back({*backend, Occupancy(info.concurrency)});
    for (int i = 0; i < info.concurrency + (info.makes_way ? 1 : 0); ++i)
      threads_.emplace_back([this, &device = devices_.back()] { Serve(device); });
  }
}

Batcher::~Batcher() {
  {
    const std::lock_guard lock(mutex_);
    stopping_ = true;
  }
  changed_.notify_all();
  for (std::thread& thread : threads_) thread.join();
  std::vector<JobPtr> done;
  while (queue_.size() > 0) {
    for (const BatchQueue::Slice& slice : queue_.Pop(absl::InfiniteFuture()).dropped) {
      slice.job->status.Update(absl::UnavailableError("the server is shutting down"));
      Retire(slice, done);
    }
  }
  Deliver(std::move(done));
}

void Batcher::Submit(JobPtr job) {
  job->submitted = job->finished = absl::Now();
  job->unfinished = job->stack.count;
  if (job->unfinished == 0) return Deliver({std::move(job)});
  {
    const std::lock_guard lock(mutex_);
    queue_.Push(std::move(job));
  }
  changed_.notify_one();
}

void Batcher::Sweep() {
  std::unique_lock lock(mutex_);
  Drop(queue_.Sweep(absl::Now()), lock);
}

size_t Batcher::waiting() const {
  const std::lock_guard lock(mutex_);
  return queue_.size();
}

std::vector<BusyClock::Reading> Batcher::busy() const {
  const std::lock_guard lock(mutex_);
  std::vector<BusyClock::Reading> readings;
  for (const Device& device : devices_) readings.push_back(device.clock.Read(absl::Now()));
  return readings;
}

void Batcher::Serve(Device& device) {
  std::unique_lock lock(mutex_);
  while (!stopping_ && in_service_.contains(&device.backend)) {
    const absl::Time now = absl::Now();
    if (Work(device, lock)) continue;
    // A batch that is due and does not fit is taken up by the worker that makes room for it.
    const absl::Time due = queue_.NextDue() > now ? queue_.NextDue() : absl::InfiniteFuture();
    changed_.wait_until(lock, absl::ToChronoTime(std::min(due, now + absl::Hours(1))));
  }
  changed_.notify_one();  // Another's turn.
}

bool Batcher::Work(Device& device, std::unique_lock<std::mutex>& lock) {
  Occupancy::Claim claim = {};
  BatchQueue::Batch batch = queue_.Pop(absl::Now(), [&](const Job& job, int64_t matrices) {
    claim = {WorkspaceBytes(job.plan, device.backend, matrices), job.workspace, job.small};
    return device.occupancy.Admits(claim);
  });
  const auto is_empty = [&] { return batch.slices.empty() && batch.dropped.empty(); };
  const bool passes = is_empty() && device.backend.info().makes_way && !device.passing &&
                      device.occupancy.HasLarge();
  if (passes) batch = queue_.PopSmall(absl::Now());
  if (is_empty()) return false;

  std::optional<Occupancy::Ticket> ticket;
  if (passes) device.passing = true;
  if (!passes && !batch.slices.empty()) ticket = device.occupancy.Enter(claim);
  if (queue_.size() > 0) changed_.notify_one();
  device.clock.Enter(absl::Now());
  Drop(batch.dropped, lock);
  if (!batch.slices.empty()) Run(batch.slices, device.backend);
  batch = {};  // It may be the last to hold a job, which is then freed without the lock.
  lock.lock();
  device.clock.Leave(absl::Now());
  if (passes) device.passing = false;
  if (ticket) device.occupancy.Leave(*ticket);
  return true;
}

void Batcher::CheckHealth(Backend& backend) {
  const absl::Status health = backend.Health();
  if (health.ok()) return;
  std::unique_lock lock(mutex_);
  const bool last = in_service_.size() == 1 && in_service_.contains(&backend);
  const bool fatal = last || !absl::IsDataLoss(health);
  const bool taken_out = !fatal && in_service_.erase(&backend) > 0;
  lock.unlock();
  if (fatal) hooks_.device_lost(health);
  if (taken_out) hooks_.device_taken_out(backend);
}

void Batcher::Drop(const std::vector<BatchQueue::Slice>& slices,
                   std::unique_lock<std::mutex>& lock) {
  std::vector<JobPtr> done;
  for (const BatchQueue::Slice& slice : slices) {
    Job& job = *slice.job;
    job.expired = job.status.ok() && job.IsOutOfTime(absl::Now());
    job.status.Update(job.expired
                          ? absl::DeadlineExceededError("the job's deadline passed while it waited")
                          : absl::CancelledError("the job was cancelled"));
    Retire(slice, done);
  }
  lock.unlock();
  Deliver(std::move(done));
}

void Batcher::Run(const std::vector<BatchQueue::Slice>& slices, Backend& backend) {
  std::vector<Matrices> stacks;
  int64_t matrices = 0;
  for (const auto& [job, first, count] : slices) {
    stacks.push_back(job->matrices().Part(first, count));
    stacks.back().plan = &slices.front().job->plan;  // They are equal, and so make one batch.
    matrices += count;
  }
  const absl::Time start = absl::Now();
  const std::vector<Outcome> outcomes = Execute(stacks, backend, cache_);
  const double seconds = absl::ToDoubleSeconds(absl::Now() - start);

  Outcome all;
  for (const Outcome& outcome : outcomes) Add(outcome, all);
  hooks_.batch_ran(matrices, all);
  CheckHealth(backend);

  std::vector<JobPtr> done;
  std::unique_lock lock(mutex_);
  for (size_t i = 0; i < slices.size(); ++i) {
    Job& job = *slices[i].job;
    job.status.Update(outcomes[i].status);
    Add(outcomes[i], job.outcome);
    const Report before = std::exchange(job.report, ReportOf(job.plan, job.outcome));
    job.report.backend = backend.info().name;
    job.report.batch_size = std::max(before.batch_size, matrices);
    // Its batches may have run at the same time.
    job.report.compute_seconds = std::min(before.compute_seconds + seconds,
                                          absl::ToDoubleSeconds(absl::Now() - job.submitted));
    Retire(slices[i], done);
  }
  lock.unlock();
  Deliver(std::move(done));
}

void Batcher::Retire(const BatchQueue::Slice& slice, std::vector<JobPtr>& done) {
  Job& job = *slice.job;
  if ((job.unfinished -= slice.count) > 0) return;
  job.finished = absl::Now();
  job.report.queue_seconds = std::max(
      0.0, absl::ToDoubleSeconds(job.finished - job.submitted) - job.report.compute_seconds);
  done.push_back(slice.job);
}

void Batcher::Deliver(std::vector<JobPtr> done) {
  for (JobPtr& job : done) {
    const auto callback = std::exchange(job->done, nullptr);
    callback(std::move(job));
  }
}

}  // namespace cans::server
