// The server's log, on standard error. Keeps spdlog's slow headers out of the other files.
#pragma once

#include <string>
#include <utility>
#include <vector>

namespace cans::server {

enum class Level { kDebug, kInfo, kWarning, kError };

using LogFields = std::vector<std::pair<const char*, std::string>>;

// Routes gRPC's own messages here too. Call before any thread starts. Until then nothing is logged.
void StartLogging(Level level, bool json);

bool Logs(Level level);

// Escapes the message and the values, so that a record is always one line.
void Log(Level level, const std::string& message, const LogFields& fields = {});

}  // namespace cans::server
