#include "client/cli/bench/bench.h"

#include <nlohmann/json.hpp>

#include "absl/strings/str_format.h"
#include "absl/strings/str_join.h"
#include "client/cli/bench/load.h"
#include "core/base/status.h"

namespace cans::cli {
namespace {

using Json = nlohmann::ordered_json;

Json ToJson(const Summary& s) {
  const auto ranks = [](const Summary::Percentiles& p) {
    return Json{{"p50", p.p50}, {"p95", p.p95}, {"p99", p.p99}};
  };
  return {{"concurrency", s.concurrency},
          {"rate", s.rate},
          {"requests", s.requests},
          {"errors", s.errors},
          {"wrong_results", s.wrong_results},
          {"requests_per_second", s.requests_per_second},
          {"matrices_per_second", s.matrices_per_second},
          {"mean_batch_size", s.mean_batch_size},
          {"latency_ms", ranks(s.latency)},
          {"wire_ms", ranks(s.wire)},
          {"queue_ms", ranks(s.queue)},
          {"compute_ms", ranks(s.compute)}};
}

void PrintCsvRow(const Summary& summary, bool first) {
  std::vector<std::string> names;
  std::vector<std::string> values;
  const Json flat = ToJson(summary).flatten();
  for (const auto& field : flat.items()) {
    names.push_back(field.key().substr(1));
    std::ranges::replace(names.back(), '/', '_');
    values.push_back(field.value().dump());
  }
  if (first) absl::PrintF("%s\n", absl::StrJoin(names, ","));
  absl::PrintF("%s\n", absl::StrJoin(values, ","));
}

void PrintTableRow(const Summary& s, bool first) {
  if (first) {
    absl::PrintF("%49s |%-27s|%s\n%8s %9s %7s %14s %7s |%8s %8s %8s |%8s %8s %8s\n", "",
                 " latency, ms", " median parts, ms", s.rate > 0 ? "rate" : "clients", "requests",
                 "errors", "matrices/s", "batch", "p50", "p95", "p99", "wire", "queue", "compute");
  }
  absl::PrintF("%8g %9d %7d %14.1f %7.1f |%8.2f %8.2f %8.2f |%8.2f %8.2f %8.2f\n",
               s.rate > 0 ? s.rate : s.concurrency, s.requests, s.errors, s.matrices_per_second,
               s.mean_batch_size, s.latency.p50, s.latency.p95, s.latency.p99, s.wire.p50,
               s.queue.p50, s.compute.p50);
}

}  // namespace

absl::StatusOr<int> RunBench(const Arguments& arguments) {
  const BenchOptions& options = arguments.bench;
  CANS_ASSIGN_OR_RETURN(const Endpoint endpoint, Endpoint::Open(arguments));
  CANS_ASSIGN_OR_RETURN(Client client, endpoint.Connect());
  CANS_ASSIGN_OR_RETURN(const Workload workload, Workload::Create(arguments, client));

  const bool open = !options.rates.empty();
  std::vector<double> levels =
      open ? options.rates
           : std::vector<double>(options.concurrency.begin(), options.concurrency.end());
  if (levels.empty()) levels = {1};
  if (!arguments.json && !options.csv) absl::PrintF("%s\n", workload.Describe());
  Json all = Json::array();
  absl::Status verdict;
  for (const double level : levels) {
    CANS_ASSIGN_OR_RETURN(
        const Summary summary,
        open ? RunOpenLoop(arguments, endpoint, workload, level)
             : RunClosedLoop(arguments, endpoint, workload, static_cast<int>(level)));
    if (!arguments.json) (options.csv ? PrintCsvRow : PrintTableRow)(summary, all.empty());
    std::fflush(stdout);
    all.push_back(ToJson(summary));
    if (summary.wrong_results > 0 || summary.errors == summary.requests) {
      verdict.Update(absl::InternalError(
          summary.requests == 0 ? "no request was due in the measurement; raise --duration"
                                : summary.first_error.message()));
    } else if (summary.errors > 0) {
      absl::FPrintF(stderr, "cans: %d errors, the first: %s\n", summary.errors,
                    summary.first_error.message());
    }
  }
  if (arguments.json) {
    Json last = all.back();
    last["work"] = workload.Describe();
    last["levels"] = all;
    absl::PrintF("%s\n", last.dump(2));
  }
  CANS_RETURN_IF_ERROR(verdict);
  return kDone;
}

}  // namespace cans::cli
