// Gathers cansd's settings. Flags override the environment, which overrides the config file, which
// overrides a file of defaults.
#pragma once

#include <variant>

#include "server/settings/table.h"

namespace cans::server {

// Returns the settings, with the threads and the memory budget filled in for this machine. Or else
// the status to exit with, after it has printed help or an error.
std::variant<Settings, int> ParseFlags(int argc, char** argv);

}  // namespace cans::server
