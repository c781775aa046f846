#include "server/metrics.h"

#include <prometheus/counter.h>
#include <prometheus/exposer.h>
#include <prometheus/gauge.h>
#include <prometheus/histogram.h>
#include <prometheus/registry.h>

#include <array>
#include <map>

#include "absl/time/clock.h"
#include "core/base/system.h"
#include "server/job.h"

namespace cans::server {
namespace {

using prometheus::MetricType;

constexpr std::array kOperations = {"orthogonalize", "retract", "polar", "nearest_rotation",
                                    "schedule",      "info",    "stream"};
constexpr int kCodes = static_cast<int>(absl::StatusCode::kUnauthenticated) + 1;

class Sampler final : public prometheus::Collectable {
 public:
  Sampler(std::string backend, std::function<Metrics::Sample()> sample)
      : backend_(std::move(backend)), sample_(std::move(sample)) {}

  std::vector<prometheus::MetricFamily> Collect() const override {
    std::vector<prometheus::MetricFamily> families;
    const auto point = [](auto value, std::vector<prometheus::ClientMetric::Label> labels = {}) {
      prometheus::ClientMetric metric;
      metric.label = std::move(labels);
      metric.gauge.value = metric.counter.value = static_cast<double>(value);
      return metric;
    };
    const auto add = [&](const std::string& name, const char* help,
                         std::vector<prometheus::ClientMetric> points) {
      families.push_back({"cans_" + name, help,
                          name.ends_with("_total") ? MetricType::Counter : MetricType::Gauge,
                          std::move(points)});
    };
    const Metrics::Sample s = sample_();
    add("build_info", "Always 1.", {point(1, {{"backend", backend_}, {"version", CANS_VERSION}})});
    add("queue_depth", "Jobs waiting for a device.", {point(s.queued_jobs)});
    add("open_streams", "Process streams and unary jobs in progress.", {point(s.open_streams)});
    add("memory_budget_bytes", "The memory budget.", {point(s.memory_budget)});
    add("memory_reserved_bytes", "The part of the budget that jobs hold.",
        {point(s.memory_reserved)});
    add("memory_pooled_bytes", "Idle buffers kept for reuse.", {point(s.memory_pooled)});
    add("memory_resident_bytes", "The process's resident memory.",
        {point(static_cast<double>(system::ResidentBytes()))});
    std::vector<prometheus::ClientMetric> devices;
    for (const size_t bytes : s.device_memory)
      devices.push_back(point(bytes, {{"worker", std::to_string(devices.size())}}));
    add("device_memory_bytes", "The device pool of each worker. Zero on the CPU.",
        std::move(devices));
    std::vector<prometheus::ClientMetric> busy;
    for (const BusyClock::Reading& each : s.device_busy)
      busy.push_back(point(each.seconds, {{"worker", std::to_string(busy.size())}}));
    add("device_busy_seconds_total", "The time in which each worker ran at least one batch.",
        std::move(busy));
    add("devices_out", "Devices that have failed, and take no more work.", {point(s.devices_out)});
    add("schedule_cache_hits_total", "Schedules found in the cache.", {point(s.cache.hits)});
    add("schedule_cache_misses_total", "Schedules computed.", {point(s.cache.misses)});
    add("schedule_cache_evictions_total", "Schedules dropped from the cache.",
        {point(s.cache.evictions)});
    return families;
  }

 private:
  const std::string backend_;
  const std::function<Metrics::Sample()> sample_;
};

}  // namespace

struct Metrics::State {
  prometheus::Counter& Counter(const char* name, const char* help) const {
    return prometheus::BuildCounter().Name(name).Help(help).Register(*registry).Add({});
  }

  prometheus::Histogram& Histogram(const char* name, const char* help,
                                   const prometheus::Histogram::BucketBoundaries& buckets) const {
    return prometheus::BuildHistogram().Name(name).Help(help).Register(*registry).Add({}, buckets);
  }

  prometheus::Histogram& Seconds(const char* name, const char* help) const {
    return Histogram(name, help,
                     {1e-4, 2.5e-4, 5e-4, 1e-3, 2.5e-3, 5e-3, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1,
                      2.5, 5, 10, 30, 120});
  }

  std::shared_ptr<prometheus::Registry> registry = std::make_shared<prometheus::Registry>();
  std::array<std::array<prometheus::Counter*, kCodes>, kOperations.size()> requests = {};
  std::map<Method, prometheus::Counter*> matrices;
  prometheus::Counter& received =
      Counter("cans_received_bytes_total", "Tensor data of answered jobs.");
  prometheus::Counter& sent = Counter("cans_sent_bytes_total", "Tensor data of results.");
  prometheus::Counter& flops =
      Counter("cans_flops_total", "Floating-point operations in matrix products and inverses.");
  prometheus::Counter& in_integers = Counter(
      "cans_integer_matrices_total", "Matrices whose long products ran in 16-bit integers.");
  prometheus::Counter& left_integers = Counter(
      "cans_integer_fallbacks_total", "Matrices that began in integers, and were finished in f32.");
  prometheus::Counter& nonfinite =
      Counter("cans_nonfinite_results_total", "Jobs that failed on NaN or Inf.");
  prometheus::Counter& unconverged =
      Counter("cans_unconverged_results_total", "Results that missed their tolerance.");
  prometheus::Counter& failed_checks =
      Counter("cans_failed_checks_total", "Runs of a matrix in which a GPU's product was wrong.");
  prometheus::Counter& withheld = Counter("cans_withheld_results_total",
                                          "Matrices that failed a check, and then got no result.");
  prometheus::Counter& expired =
      Counter("cans_expired_jobs_total", "Jobs whose deadline passed while they waited.");
  prometheus::Counter& reloads =
      Counter("cans_reloads_total", "Reloads of the certificate and tokens.");
  prometheus::Counter& failed_reloads =
      Counter("cans_failed_reloads_total", "Reloads that kept the old files.");
  prometheus::Gauge& expiry = prometheus::BuildGauge()
                                  .Name("cans_certificate_expiry_timestamp_seconds")
                                  .Help("When the certificate expires. Zero without TLS.")
                                  .Register(*registry)
                                  .Add({});
  prometheus::Histogram& receive =
      Seconds("cans_receive_duration_seconds",
              "From a job's header to its last byte, backpressure included.");
  prometheus::Histogram& queue =
      Seconds("cans_queue_duration_seconds", "A job's wait for a device.");
  prometheus::Histogram& compute =
      Seconds("cans_compute_duration_seconds", "The batches that a job was in.");
  prometheus::Histogram& send =
      Seconds("cans_send_duration_seconds", "From a job's end until gRPC has taken its result.");
  prometheus::Histogram& batch = Histogram("cans_batch_size", "Matrices in a batch.",
                                           {1, 2, 4, 8, 16, 32, 64, 128, 256, 1024, 4096});
  std::shared_ptr<prometheus::Collectable> sampler;
  std::unique_ptr<prometheus::Exposer> exposer;
};

Metrics::Metrics(const std::string& backend, std::function<Sample()> sample)
    : state_(std::make_unique<State>()) {
  state_->sampler = std::make_shared<Sampler>(backend, std::move(sample));
  // Every series starts at zero, or else rate() would miss its first error.
  auto& family = prometheus::BuildCounter()
                     .Name("cans_requests_total")
                     .Help("Answers, by operation and gRPC code.")
                     .Register(*state_->registry);
  for (size_t operation = 0; operation < kOperations.size(); ++operation) {
    for (int code = 0; code < kCodes; ++code) {
      state_->requests[operation][code] =
          &family.Add({{"operation", kOperations[operation]},
                       {"code", absl::StatusCodeToString(static_cast<absl::StatusCode>(code))}});
    }
  }
  auto& matrices = prometheus::BuildCounter()
                       .Name("cans_matrices_total")
                       .Help("Matrices computed, by the method that gave the result.")
                       .Register(*state_->registry);
  for (const Method method : {Method::kPolynomial, Method::kPolarSwitch, Method::kRational}) {
    state_->matrices[method] = &matrices.Add({{"method", Name(method)}});
  }
}

Metrics::~Metrics() = default;

absl::StatusOr<int> Metrics::Serve(const std::string& address) {
  try {
    state_->exposer = std::make_unique<prometheus::Exposer>(address);
  } catch (const std::exception&) {
    return absl::UnavailableError(
        absl::StrCat("cannot serve metrics on ", address,
                     ": the port is in use, or the address is not this machine's; change "
                     "--metrics-listen, or set it to off"));
  }
  state_->exposer->RegisterCollectable(state_->registry);
  state_->exposer->RegisterCollectable(state_->sampler);
  return state_->exposer->GetListeningPorts().front();
}

void Metrics::CountRequest(Operation operation, absl::StatusCode code) {
  state_->requests[static_cast<int>(operation)][static_cast<int>(code)]->Increment();
}

void Metrics::StopServing() { state_->exposer = nullptr; }

void Metrics::CountNonFinite() { state_->nonfinite.Increment(); }

void Metrics::CountReload(bool succeeded) {
  state_->reloads.Increment();
  if (!succeeded) state_->failed_reloads.Increment();
}

void Metrics::SetCertificateExpiry(std::optional<absl::Time> expiry) {
  state_->expiry.Set(static_cast<double>(absl::ToUnixSeconds(expiry.value_or(absl::UnixEpoch()))));
}

void Metrics::RecordExpired(const Job& job) {
  state_->expired.Increment();
  state_->queue.Observe(job.report.queue_seconds);
}

void Metrics::RecordBatch(int64_t matrices, const Outcome& outcome) {
  const auto add = [](prometheus::Counter& counter, int64_t count) {
    if (count > 0) counter.Increment(static_cast<double>(count));
  };
  state_->batch.Observe(static_cast<double>(matrices));
  state_->flops.Increment(outcome.flops);
  add(state_->failed_checks, outcome.wrong_runs);
  add(state_->withheld, outcome.withheld);
  add(state_->in_integers, outcome.in_integers);
  add(state_->left_integers, outcome.left_integers);
  for (const auto& [method, counter] : state_->matrices)
    add(*counter, outcome.done_by[static_cast<size_t>(method)]);
}

void Metrics::RecordResult(const Job& job) {
  state_->received.Increment(static_cast<double>(job.upload_bytes()));
  state_->sent.Increment(static_cast<double>(job.download_bytes()));
  if (!job.report.converged) state_->unconverged.Increment();
  state_->receive.Observe(absl::ToDoubleSeconds(job.submitted - job.arrived));
  state_->queue.Observe(job.report.queue_seconds);
  state_->compute.Observe(job.report.compute_seconds);
  state_->send.Observe(absl::ToDoubleSeconds(absl::Now() - job.finished));
}

}  // namespace cans::server
