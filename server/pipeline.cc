#include "server/pipeline.h"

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
  });
}

// A scrape reads the batcher, and the batcher records metrics, so the endpoint closes first.
Pipeline::~Pipeline() { metrics_->StopServing(); }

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
  for (const auto& device : devices_) {
    if (device->Health().ok()) info.devices.push_back(device->info().description);
    for (const std::string& warning : device->info().warnings) info.warnings.push_back(warning);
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
  // A caller's own mistakes must not be able to fill the log.
  const Level level = absl::IsInternal(answer) ? Level::kError : Level::kDebug;
  if (!Logs(level)) return;
  Log(level, "job",
      {{"name", job.name},
       {"client", job.caller->client},
       {"shape", absl::StrJoin(job.shape, "x")},
       {"code", absl::StatusCodeToString(answer.code())},
       {"detail", std::string(answer.message())}});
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
                         .cache = cache_.stats()};
  for (const auto& device : devices_) {
    sample.device_memory.push_back(device->DeviceBytesInUse());
    if (!device->Health().ok()) ++sample.devices_out;
  }
  return sample;
}

}  // namespace cans::server
