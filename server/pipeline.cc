#include "server/pipeline.h"

#include "core/base/system.h"
#include "core/polar/report.h"
#include "core/schedule/remez.h"
#include "proto/frame.h"
#include "proto/retry.h"
#include "server/heap.h"
#include "server/log.h"
#include "server/packing.h"

namespace cans::server {
namespace {

// A batch's results leave together, and other clients wait for it. A GPU needs a large one to be
// full; a CPU runs many at once.
size_t BatchBytes(const Options& options, const Devices& devices) {
  if (options.max_batch_bytes > 0) return options.max_batch_bytes;
  size_t least = devices.front()->info().batch_bytes;
  for (const auto& device : devices) least = std::min(least, device->info().batch_bytes);
  return least > 0 ? least : size_t{1} << 20;
}

Spill::Gauge SpillGauge(const Options& options, std::shared_ptr<const BufferPool> buffers) {
  // In process there are no windows, and the heap is the caller's too.
  if (options.listen.empty()) return [] { return 0; };
  return [buffers = std::move(buffers)] {
    return static_cast<int64_t>(heap::UsedBytes()) -
           static_cast<int64_t>(buffers->stats().heap_bytes);
  };
}

void LogTakenOut(const Backend& device) {
  Log(Level::kError, "taking a device out",
      {{"device", device.info().description}, {"cause", std::string(device.Health().message())}});
}

void Write(const FailureLog::Line& line) {
  Log(line.code == absl::StatusCode::kInternal ? Level::kError : Level::kWarning, line.message,
      {{"client", line.client},
       {"address", line.address},
       {"code", absl::StatusCodeToString(line.code)},
       {"count", absl::StrCat(line.count)},
       {"detail", line.detail}});
}

}  // namespace

Pipeline::Pipeline(Options options, std::shared_ptr<BufferPool> buffers, Devices devices,
                   std::function<void(const absl::Status&)> device_lost)
    : options_(std::move(options)),
      buffers_(std::move(buffers)),
      devices_(std::move(devices)),
      spill_(std::make_shared<Spill>(options_.memory_budget, SpillGauge(options_, buffers_))),
      budget_(std::make_shared<MemoryBudget>(options_.memory_budget,
                                             [spill = spill_] { return spill->WhoMayWait(); })),
      admission_(backends(), cache_, budget_, buffers_, options_.admission_timeout),
      metrics_(
          std::make_unique<Metrics>(devices_.front()->info().name, [this] { return Sample(); })) {
  batcher_ = std::make_unique<Batcher>(
      BatchQueue::Options{.max_batch_bytes = BatchBytes(options_, devices_),
                          .max_delay = options_.max_batch_delay},
      backends(), cache_,
      Batcher::Hooks{[this](int64_t size, const Outcome& all) { metrics_->RecordBatch(size, all); },
                     std::move(device_lost), LogTakenOut});
  BalanceMemory();
  sweeping_ = watchdog_.Watch([this] {
    batcher_->Sweep();
    BalanceMemory();
    FlushFailures(absl::Now());
  });
}

// A scrape reads the batcher, and the batcher records metrics, so the endpoint closes first.
Pipeline::~Pipeline() {
  metrics_->StopServing();
  FlushFailures(absl::InfiniteFuture());
}

ServerInfo Pipeline::Info() const {
  ServerInfo info{
      .version = CANS_VERSION,
      .backend = devices_.front()->info().name,
      .limits = {.memory_budget_bytes = options_.memory_budget,
                 .max_message_bytes = wire::kMaxMessageBytes,
                 .max_rank = kMaxRank,
                 .max_steps = kMaxSteps,
                 .max_degree = kMaxDegree,
                 .max_streams = options_.max_streams,
                 .max_jobs_per_stream = kMaxJobsPerStream,
                 .max_uploads_per_stream = kMaxUploadsPerStream,
                 .stall_timeout_seconds = absl::ToDoubleSeconds(options_.stall_timeout)}};
  info.load = {.open_streams = open_streams_,
               .waiting_jobs = batcher_->waiting(),
               .memory_reserved_bytes = budget_->reserved(),
               .memory_resident_bytes = system::ResidentBytes()};
  const std::vector<BusyClock::Reading> busy = batcher_->busy();
  for (size_t i = 0; i < devices_.size(); ++i) {
    const Backend::Info& device = devices_[i]->info();
    info.warnings.insert(info.warnings.end(), device.warnings.begin(), device.warnings.end());
    if (!devices_[i]->Health().ok()) continue;
    info.devices.push_back(device.description);
    info.load->devices_busy.push_back(busy[i].share);
  }
  return info;
}

absl::StatusOr<std::shared_ptr<void>> Pipeline::OpenStream() {
  std::shared_ptr<void> place(this, [this](void*) { --open_streams_; });
  if (++open_streams_ <= options_.max_streams) return place;
  return Retryable(absl::ResourceExhaustedError(
      absl::StrCat("the server is at its limit of ", options_.max_streams, " streams; try again")));
}

absl::Status Pipeline::Conclude(Job& job) {
  absl::Status status = job.status;
  if (job.data != nullptr && (absl::IsInvalidArgument(status) || absl::IsOutOfRange(status))) {
    metrics_->CountNonFinite();
    status = ExplainFailure(status, job.plan.layout.dtype, job.shape, job.input(), job.step());
  }
  if (status.ok()) PackResult(job);
  return WithContext(job.name, status);
}

void Pipeline::Record(const Job& job, const absl::Status& answer) {
  metrics_->CountRequest(job.operation, answer.code());
  if (answer.ok()) metrics_->RecordResult(job);
  if (job.expired) metrics_->RecordExpired(job);
  if (absl::IsCancelled(answer) && job.IsOutOfTime(absl::Now())) {
    LogFailure("job failed", *job.caller,
               WithContext(job.name, absl::DeadlineExceededError("its client stopped waiting")));
  } else if (!answer.ok()) {
    const bool admitted = job.submitted != absl::Time();
    LogFailure(admitted              ? "job failed"
               : IsRetryable(answer) ? "job put off"
                                     : "job refused",
               *job.caller, answer);
  }
  if (!Logs(Level::kDebug)) return;
  Log(Level::kDebug, "job",
      {{"name", job.name},
       {"client", job.caller->name},
       {"shape", absl::StrJoin(job.shape, "x")},
       {"code", absl::StatusCodeToString(answer.code())},
       {"detail", std::string(answer.message())}});
}

void Pipeline::Record(Operation operation, const Caller& caller, const absl::Status& answer) {
  metrics_->CountRequest(operation, answer.code());
  // A cancelled stream's jobs have their own lines.
  if (!answer.ok() && !absl::IsCancelled(answer)) LogFailure("call refused", caller, answer);
}

void Pipeline::LogFailure(const char* message, const Caller& caller, const absl::Status& answer) {
  std::unique_lock lock(failures_mutex_);
  const std::optional<FailureLog::Line> line = failures_.Add(
      {message, answer.code(), caller.name, caller.address, std::string(answer.message())},
      absl::Now());
  lock.unlock();
  if (line) Write(*line);
}

void Pipeline::FlushFailures(absl::Time now) {
  std::unique_lock lock(failures_mutex_);
  const std::vector<FailureLog::Line> lines = failures_.Flush(now);
  lock.unlock();
  std::ranges::for_each(lines, Write);
}

std::vector<Backend*> Pipeline::backends() const {
  std::vector<Backend*> pointers;
  for (const auto& device : devices_) pointers.push_back(device.get());
  return pointers;
}

void Pipeline::BalanceMemory() {
  spill_->Balance(*budget_, *buffers_, open_streams_);
  quota_.Resize(spill_->Quota());
  if (!options_.listen.empty()) heap::Trim(spill_->Unused());
}

Metrics::Sample Pipeline::Sample() const {
  Metrics::Sample sample{.queued_jobs = batcher_->waiting(),
                         .open_streams = open_streams_,
                         .memory_budget = options_.memory_budget,
                         .memory_reserved = budget_->reserved(),
                         .memory_pooled = buffers_->stats().idle_bytes,
                         .device_busy = batcher_->busy(),
                         .cache = cache_.stats()};
  for (const auto& device : devices_) {
    sample.device_memory.push_back(device->DeviceBytesInUse());
    if (!device->Health().ok()) ++sample.devices_out;
  }
  return sample;
}

}  // namespace cans::server
