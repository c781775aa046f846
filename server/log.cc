#include "server/log.h"

#include <spdlog/logger.h>
#include <spdlog/sinks/stdout_sinks.h>

#include <nlohmann/json.hpp>

#include "proto/grpc_versions.h"

namespace cans::server {
namespace {

struct Sink {
  spdlog::logger logger{"cans", std::make_shared<spdlog::sinks::stderr_sink_mt>()};
  bool json = false;
};

Sink* sink = nullptr;  // Never freed: gRPC's threads may log while the process exits.

spdlog::level::level_enum ToSpdlog(Level level) {
  return static_cast<spdlog::level::level_enum>(spdlog::level::debug + static_cast<int>(level));
}

std::string Quote(const std::string& text) {
  return nlohmann::json(text).dump(-1, ' ', true, nlohmann::json::error_handler_t::replace);
}

void LogForGrpc(bool is_error, const std::string& message) {
  Log(is_error ? Level::kWarning : Level::kDebug, "gRPC", {{"detail", message}});
}

}  // namespace

void StartLogging(Level level, bool json) {
  sink = new Sink{.json = json};
  sink->logger.set_level(ToSpdlog(level));
  sink->logger.set_pattern(
      json ? R"({"time":"%Y-%m-%dT%H:%M:%S.%eZ","level":"%l",%v})" : "%Y-%m-%dT%H:%M:%S.%eZ %l %v",
      spdlog::pattern_time_type::utc);
  wire::TakeGrpcLog<LogForGrpc>();
}

bool Logs(Level level) { return sink != nullptr && sink->logger.should_log(ToSpdlog(level)); }

void Log(Level level, const std::string& message, const LogFields& fields) {
  if (!Logs(level)) return;
  const std::string quoted = Quote(message);
  std::string line = sink->json ? "\"message\":" + quoted : quoted.substr(1, quoted.size() - 2);
  for (const auto& [key, value] : fields) {
    line += sink->json ? "," + Quote(key) + ":" : std::string(" ") + key + "=";
    line += Quote(value);
  }
  sink->logger.log(ToSpdlog(level), spdlog::string_view_t(line));
}

}  // namespace cans::server
