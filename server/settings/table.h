// Every setting of cansd, once: its name, its help, and how it is read and shown.
#pragma once

#include <functional>
#include <string>
#include <vector>

#include "absl/status/status.h"
#include "server/log.h"
#include "server/options.h"

namespace cans::server {

struct Settings {
  Options options;
  Level log_level = Level::kInfo;
  bool json_logs = false;
  bool exit_with_parent = false;
  bool self_test = false;
  bool check_config = false;
};

struct Setting {
  enum class Kind {
    kValue,
    kList,
    kSwitch,      // As a flag it needs no value.
    kProtection,  // An empty value is refused, since an unset variable must not turn it off.
  };

  std::string name;  // Without the dashes before a flag.
  Kind kind;
  std::string type;  // For the help.
  std::string help;
  std::function<absl::Status(absl::string_view text, Settings& settings)> read;
  // What `read` would take. Empty if it is unset.
  std::function<std::string(const Settings& settings)> show;
};

const std::vector<Setting>& AllSettings();

// Null if there is none.
const Setting* FindSetting(absl::string_view name);

// The name and value of each setting that has one.
std::vector<std::pair<const char*, std::string>> ShowAll(const Settings& settings);

}  // namespace cans::server
