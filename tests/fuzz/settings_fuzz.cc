// The config and token readers. Settings that are accepted must be written and read back the same.

#include <cstdlib>

#include "proto/text_file.h"
#include "server/settings/config_file.h"

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  namespace server = cans::server;
  const absl::StatusOr<std::string> text =
      cans::DecodeText({reinterpret_cast<const char*>(data), size});
  if (!text.ok()) return 0;
  for (const std::string& token : cans::ParseTokens(*text).value_or(std::vector<std::string>())) {
    if (token.empty() || token.front() == '#' || !cans::IsPrintable(token)) std::abort();
  }
  server::Settings settings;
  if (const absl::Status status = server::ReadConfig(*text, settings); !status.ok()) {
    if (!absl::StartsWith(status.message(), "line ")) std::abort();
    return 0;
  }
  const std::string written = server::WriteConfig(settings);
  server::Settings again = settings;
  if (!server::ReadConfig(written, again).ok() || server::WriteConfig(again) != written)
    std::abort();
  return 0;
}
