#include "server/batcher.h"

#include <utility>

#include "absl/time/clock.h"
#include "core/polar/execute.h"
#include "core/polar/report.h"

namespace cans::server {

Batcher::Batcher(BatchQueue::Options options, const std::vector<Backend*>& backends,
                 ScheduleCache& cache, Hooks hooks, Backend* express)
    : cache_(cache), hooks_(std::move(hooks)), queue_(options) {
  const std::lock_guard lock(mutex_);
  if (express != nullptr) threads_.emplace_back([this, express] { ServeExpress(*express); });
  for (Backend* backend : backends) {
    in_service_.insert(backend);
    for (int i = 0; i < backend->info().concurrency; ++i) {
      ++workers_free_of_large_;
      threads_.emplace_back([this, backend] { Serve(*backend); });
    }
  }
}

Batcher::~Batcher() {
  {
    const std::lock_guard lock(mutex_);
    stopping_ = true;
  }
  changed_.notify_all();
  express_needed_.notify_all();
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
    if (workers_free_of_large_ == 0) express_needed_.notify_one();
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

void Batcher::Serve(Backend& backend) {
  while (true) {
    std::unique_lock lock(mutex_);
    while (!stopping_ && queue_.NextDue() > absl::Now()) {
      changed_.wait_until(
          lock, absl::ToChronoTime(std::min(queue_.NextDue(), absl::Now() + absl::Hours(1))));
    }
    if (stopping_) return;
    if (!in_service_.contains(&backend)) return changed_.notify_one();  // Another's turn.
    const BatchQueue::Batch batch = queue_.Pop(absl::Now());
    const bool large = !batch.slices.empty() && !batch.slices.front().job->small;
    if (large && --workers_free_of_large_ == 0 && queue_.has_small()) express_needed_.notify_one();
    if (queue_.size() > 0) changed_.notify_one();
    Drop(batch.dropped, lock);
    if (!batch.slices.empty()) Run(batch.slices, backend);
    lock.lock();
    if (large) ++workers_free_of_large_;
  }
}

void Batcher::ServeExpress(Backend& backend) {
  while (true) {
    std::unique_lock lock(mutex_);
    express_needed_.wait(
        lock, [&] { return stopping_ || (workers_free_of_large_ == 0 && queue_.has_small()); });
    if (stopping_) return;
    const BatchQueue::Batch batch = queue_.PopSmall(absl::Now());
    Drop(batch.dropped, lock);
    if (!batch.slices.empty()) Run(batch.slices, backend);
  }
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
  // A client cancels at its own deadline, which is a little before the one that it sent.
  constexpr absl::Duration kClientsLead = absl::Milliseconds(50);
  std::vector<JobPtr> done;
  for (const BatchQueue::Slice& slice : slices) {
    Job& job = *slice.job;
    job.expired = job.status.ok() && job.deadline <= absl::Now() + kClientsLead;
    job.status.Update(job.expired
                          ? absl::DeadlineExceededError("the job's deadline passed while it waited")
                          : absl::CancelledError("the job was cancelled"));
    Retire(slice, done);
  }
  lock.unlock();
  Deliver(std::move(done));
}

void Batcher::Run(const std::vector<BatchQueue::Slice>& slices, Backend& backend) {
  MatrixBatch matrices;
  for (const auto& [job, first, count] : slices) {
    for (int64_t i = first; i < first + count; ++i) {
      const size_t offset = i * job->stack.matrix_bytes;
      std::byte* const matrix = job->data.get() + offset;
      matrices.Add(matrix, job->step() == nullptr ? nullptr : job->step() + offset, matrix,
                   job.get());
    }
  }
  const absl::Time start = absl::Now();
  const std::vector<Outcome> outcomes =
      Execute(slices.front().job->plan, matrices, backend, cache_);
  const double seconds = absl::ToDoubleSeconds(absl::Now() - start);

  hooks_.batch_ran(outcomes);
  CheckHealth(backend);

  std::vector<JobPtr> done;
  std::unique_lock lock(mutex_);
  auto outcome = outcomes.begin();
  for (const BatchQueue::Slice& slice : slices) {
    Job& job = *slice.job;
    for (const auto end = outcome + slice.count; outcome != end; ++outcome) {
      job.status.Update(outcome->status);
      AddOutcome(*outcome, job.report);
    }
    job.report.backend = backend.info().name;
    job.report.batch_size = std::max(job.report.batch_size, std::ssize(outcomes));
    job.report.compute_seconds += seconds;
    Retire(slice, done);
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
