#include "server/settings/table.h"

#include <algorithm>

#include "absl/strings/str_join.h"
#include "core/base/status.h"
#include "server/settings/values.h"

namespace cans::server {
namespace {

using Kind = Setting::Kind;

template <typename T>
auto& FieldOf(auto& settings, T Settings::*field) {
  return settings.*field;
}
template <typename T>
auto& FieldOf(auto& settings, T Options::*field) {
  return settings.options.*field;
}

Setting Make(const char* name, Kind kind, const char* type, const char* help, auto field,
             auto parse, auto format) {
  return {
      name,
      kind,
      type,
      help,
      [=](absl::string_view text, Settings& settings) -> absl::Status {
        CANS_ASSIGN_OR_RETURN(FieldOf(settings, field), parse(text));
        return absl::OkStatus();
      },
      [=](const Settings& settings) -> std::string { return format(FieldOf(settings, field)); }};
}

Setting Text(const char* name, std::string Options::*field, const char* help,
             Kind kind = Kind::kValue) {
  const auto parse = [kind](absl::string_view text) -> absl::StatusOr<std::string> {
    if (kind == Kind::kProtection && text.empty())
      return Invalid("the value is empty; give one, or leave the setting out");
    return std::string(text);
  };
  return Make(name, kind, "TEXT", help, field, parse, std::identity());
}

// The value is the name itself, or its index.
template <typename Owner, typename T>
Setting Choice(const char* name, T Owner::*field, const std::vector<std::string>& names,
               const char* help) {
  const auto parse = [names](absl::string_view text) -> absl::StatusOr<T> {
    const auto found = std::ranges::find(names, text);
    if (found == names.end())
      return Invalid(Shown(text), " is not one of ", absl::StrJoin(names, ", "));
    if constexpr (std::is_same_v<T, std::string>) {
      return *found;
    } else {
      return static_cast<T>(found - names.begin());
    }
  };
  const auto format = [names](const T& value) {
    if constexpr (std::is_same_v<T, std::string>) {
      return value;
    } else {
      return names[static_cast<size_t>(value)];
    }
  };
  Setting setting = Make(name, Kind::kValue, "", help, field, parse, format);
  setting.type = absl::StrJoin(names, "|");
  return setting;
}

Setting Count(const char* name, int Options::*field, int least, int most, const char* help) {
  return Make(
      name, Kind::kValue, "COUNT", help, field,
      [=](absl::string_view text) { return ParseCount(text, least, most); },
      [](int value) { return absl::StrCat(value); });
}

Setting Size(const char* name, size_t Options::*field, size_t least, const char* help) {
  const auto parse = [least](absl::string_view text) -> absl::StatusOr<size_t> {
    CANS_ASSIGN_OR_RETURN(const size_t bytes, ParseSize(text));
    if (bytes < least)
      return Invalid(Shown(text), " is too small: it needs at least ", FormatSize(least));
    return bytes;
  };
  return Make(name, Kind::kValue, "SIZE", help, field, parse,
              [](size_t bytes) { return bytes == 0 ? "" : FormatSize(bytes); });
}

Setting Time(const char* name, absl::Duration Options::*field, const char* help,
             bool positive = false) {
  const auto parse = [positive](absl::string_view text) -> absl::StatusOr<absl::Duration> {
    CANS_ASSIGN_OR_RETURN(const absl::Duration value, ParseTime(text));
    if (positive && value == absl::ZeroDuration()) return Invalid("it must be above 0");
    return value;
  };
  return Make(name, Kind::kValue, "DURATION", help, field, parse, absl::FormatDuration);
}

Setting Switch(const char* name, auto field, const char* help) {
  return Make(name, Kind::kSwitch, "", help, field, ParseSwitch,
              [](bool on) { return on ? "true" : "false"; });
}

}  // namespace

const std::vector<Setting>& AllSettings() {
  using O = Options;
  static const auto* const kSettings = new std::vector<Setting>{
      Text("listen", &O::listen, "HOST:PORT or unix:PATH", Kind::kProtection),
      Text("metrics-listen", &O::metrics_listen, "HOST:PORT for Prometheus, or off"),
      Text("health-listen", &O::health_listen,
           "HOST:PORT for gRPC health checks alone, without TLS"),
      Choice("backend", &O::backend, {"auto", "cpu", "cuda"}, "auto falls back to the CPU"),
      Count("threads", &O::threads, 0, 1024, "CPU threads; 0 is all that the container allows"),
      Text("cpu-isa", &O::cpu_isa,
           "auto, avx512-bf16, avx512-vnni, avx512, avx2-vnni, avx2, neon or portable"),
      Make("devices", Kind::kList, "N,...", "GPUs, such as 0,1 (default: all)", &O::devices,
           ParseCounts,
           [](const std::vector<int>& devices) { return absl::StrJoin(devices, ","); }),
      Size("device-memory", &O::device_memory, 0, "Each GPU's pool (default: 80% of what is free)"),
      Text("cuda-plugin", &O::cuda_plugin, "Path of libcans_cuda.so (default: the installed one)"),
      Size("memory-budget", &O::memory_budget, size_t{1} << 20,
           "For uploads, queues, workspace and unread results (default: 8GiB, or what the "
           "container allows)"),
      Size("max-batch-bytes", &O::max_batch_bytes, 0,
           "Input in one batch (default: chosen for the device)"),
      Time("max-batch-delay", &O::max_batch_delay, "How long a job may wait for company"),
      Count("max-streams", &O::max_streams, 1, 65536, "Streams and unary jobs at once"),
      Time("admission-timeout", &O::admission_timeout,
           "How long a job waits for memory that other clients hold"),
      Time("stall-timeout", &O::stall_timeout,
           "How long an upload or a reader may make no progress", true),
      Time("shutdown-timeout", &O::shutdown_timeout, "How long SIGTERM waits for accepted jobs"),
      Time("max-connection-age", &O::max_connection_age,
           "When clients reconnect and look up DNS again; 0 is never"),
      Text("tls-cert", &O::tls_cert, "The server's PEM certificate chain", Kind::kProtection),
      Text("tls-key", &O::tls_key, "Its PEM private key", Kind::kProtection),
      Text("tls-client-ca", &O::tls_client_ca,
           "Require client certificates from this PEM authority", Kind::kProtection),
      Text("token-file", &O::token_file, "Require one of these bearer tokens, one on each line",
           Kind::kProtection),
      Switch("insecure", &O::insecure,
             "Allow serving the network without TLS, or without asking who calls"),
      Choice("log-level", &Settings::log_level, {"debug", "info", "warning", "error"},
             "debug logs every job"),
      Choice("log-format", &Settings::json_logs, {"text", "json"}, "Of the log on standard error"),
      Switch("exit-with-parent", &Settings::exit_with_parent,
             "Shut down when the process that started it ends"),
      Switch("self-test", &Settings::self_test,
             "Check each device, print its throughput, and exit"),
      Switch("check-config", &Settings::check_config,
             "Check the settings and the files that they name, print them, and exit"),
  };
  return *kSettings;
}

std::vector<std::pair<const char*, std::string>> ShowAll(const Settings& settings) {
  std::vector<std::pair<const char*, std::string>> shown;
  for (const Setting& setting : AllSettings()) {
    if (std::string value = setting.show(settings); !value.empty())
      shown.emplace_back(setting.name.c_str(), std::move(value));
  }
  return shown;
}

const Setting* FindSetting(absl::string_view name) {
  const auto found = std::ranges::find(AllSettings(), name, &Setting::name);
  return found == AllSettings().end() ? nullptr : &*found;
}

}  // namespace cans::server
