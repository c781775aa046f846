#include "server/settings/environment.h"

#include <unistd.h>

#include <algorithm>
#include <filesystem>
#include <numeric>

#include "absl/strings/ascii.h"
#include "absl/strings/match.h"
#include "absl/strings/str_cat.h"
#include "absl/strings/str_replace.h"
#include "absl/strings/str_split.h"
#include "core/base/status.h"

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

// It makes these for each service whose name begins with cansd.
bool IsFromKubernetes(absl::string_view name, absl::string_view value) {
  const auto has = [&](const char* part) { return absl::StrContains(name, part); };
  if (has("_SERVICE_HOST") || has("_SERVICE_PORT")) return true;
  if (has("_PORT_") && (has("_TCP") || has("_UDP") || has("_SCTP"))) return true;
  // Its own is a URL. A number is a user's attempt at --listen.
  return absl::EndsWith(name, "_PORT") && !std::ranges::all_of(value, absl::ascii_isdigit);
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

absl::Status CheckVariables() {
  std::vector<std::string> known = {VariableOf("config"), VariableOf("defaults")};
  for (const Setting& setting : AllSettings()) known.push_back(VariableOf(setting.name));
  for (char** entry = environ; *entry != nullptr; ++entry) {
    const std::pair<std::string, std::string> pair =
        absl::StrSplit(*entry, absl::MaxSplits('=', 1));
    const auto& [name, value] = pair;
    const std::string upper = absl::AsciiStrToUpper(name);
    // A script may well keep the program's path in CANSD.
    if (!upper.starts_with("CANSD") || upper == "CANSD" || IsFromKubernetes(name, value) ||
        std::ranges::count(known, name) > 0)
      continue;
    const auto nearest = std::ranges::min_element(
        known, {}, [&](const std::string& each) { return EditDistance(upper, each); });
    return Invalid(name, " is not a setting; the nearest is ", *nearest);
  }
  return absl::OkStatus();
}

std::vector<std::string> VariablesOfClients(const Settings& settings) {
  std::vector<std::string> warnings;
  for (const Setting& setting : AllSettings()) {
    const std::string variable = VariableOf(setting.name);
    const std::string of_clients = absl::StrReplaceAll(variable, {{"CANSD_", "CANS_"}});
    if (setting.kind == Setting::Kind::kProtection && setting.show(settings).empty() &&
        std::getenv(of_clients.c_str()) != nullptr) {
      warnings.push_back(absl::StrCat(
          of_clients, " is for clients, and has no effect here; the server's is ", variable));
    }
  }
  return warnings;
}

}  // namespace cans::server
