// The config file: TOML, in which a value of one word may also go without its quotes.
#pragma once

#include <string>

#include "server/settings/table.h"

namespace cans::server {

// Takes what DecodeText returns. An error begins with its line.
absl::Status ReadConfig(absl::string_view text, Settings& settings);

// A file that gives these settings.
std::string WriteConfig(const Settings& settings);

}  // namespace cans::server
