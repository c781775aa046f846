#include "server/settings/environment.h"

#include <unistd.h>

#include <algorithm>
#include <cstring>
#include <filesystem>
#include <numeric>

#include "absl/strings/ascii.h"
#include "absl/strings/match.h"
#include "absl/strings/str_cat.h"
#include "absl/strings/str_replace.h"

namespace cans::server {
namespace {

// How many characters must be added, removed or replaced to make one of the other.
size_t EditDistance(absl::string_view a, absl::string_view b) {
  std::vector<size_t> row(b.size() + 1);
  std::iota(row.begin(), row.end(), 0);
  for (const char each : a) {
    size_t diagonal = row[0]++;
    for (size_t j = 1; j < row.size(); ++j) {
      const size_t replaced = diagonal + (each == b[j - 1] ? 0 : 1);
      diagonal = std::exchange(row[j], std::min({replaced, row[j] + 1, row[j - 1] + 1}));
    }
  }
  return row.back();
}

bool IsFromKubernetes(absl::string_view name) {
  return absl::EndsWith(name, "_PORT") || absl::StrContains(name, "_PORT_") ||
         absl::EndsWith(name, "_SERVICE_HOST");
}

}  // namespace

std::string VariableOf(const std::string& name) {
  return "CANSD_" + absl::AsciiStrToUpper(absl::StrReplaceAll(name, {{"-", "_"}}));
}

void UseCredentialsOfTheUnit(Options& options) {
  const char* folder = std::getenv("CREDENTIALS_DIRECTORY");
  if (folder == nullptr || *folder == '\0') return;
  for (const auto& [name, setting] : {std::pair{"cansd.crt", &options.tls_cert},
                                      {"cansd.key", &options.tls_key},
                                      {"cansd-clients.crt", &options.tls_client_ca},
                                      {"cansd.tokens", &options.token_file}}) {
    const std::filesystem::path path = std::filesystem::path(folder) / name;
    if (std::filesystem::exists(path)) *setting = path;
  }
}

std::vector<std::string> StrayVariables(const Settings& settings) {
  std::vector<std::string> known = {VariableOf("config"), VariableOf("defaults")};
  std::vector<std::string> warnings;
  for (const Setting& setting : AllSettings()) {
    const std::string& variable = known.emplace_back(VariableOf(setting.name));
    const std::string of_clients = absl::StrReplaceAll(variable, {{"CANSD_", "CANS_"}});
    if (setting.kind == Setting::Kind::kProtection && setting.show(settings).empty() &&
        std::getenv(of_clients.c_str()) != nullptr) {
      warnings.push_back(absl::StrCat(
          of_clients, " is for clients, and has no effect here; the server's is ", variable));
    }
  }
  for (char** entry = environ; *entry != nullptr; ++entry) {
    const std::string name(*entry, std::strcspn(*entry, "="));
    const std::string upper = absl::AsciiStrToUpper(name);
    if (!upper.starts_with("CANSD") || IsFromKubernetes(name) ||
        std::ranges::count(known, name) > 0)
      continue;
    const auto nearest = std::ranges::min_element(
        known, {}, [&](const std::string& each) { return EditDistance(upper, each); });
    warnings.push_back(
        absl::StrCat(name, " is not a setting, and has no effect; the nearest is ", *nearest));
  }
  return warnings;
}

}  // namespace cans::server
