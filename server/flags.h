// cansd's settings, from the command line, then the environment, then a config file.
#pragma once

#include <variant>

#include "server/log.h"
#include "server/options.h"

namespace cans::server {

struct Flags {
  Options options;
  Level log_level = Level::kInfo;
  bool json_logs = false;
  bool exit_with_parent = false;
  bool self_test = false;
};

// Returns the flags, or the status to exit with after it has printed help or an error.
std::variant<Flags, int> ParseFlags(int argc, char** argv);

}  // namespace cans::server
