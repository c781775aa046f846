// The settings' environment variables, and the mistakes that would leave one without effect.
#pragma once

#include "server/settings/table.h"

namespace cans::server {

// CANSD_TOKEN_FILE, for token-file.
std::string VariableOf(const std::string& name);

// Names the keys and tokens that systemd has handed to the service, by LoadCredential. An operator
// who has put a file in place expects it to be used.
void UseCredentialsOfTheUnit(Options& options);

// Describes each variable that looks like a setting, and is none. They cannot be refused, since
// Kubernetes makes CANSD_* variables for a service of that name.
std::vector<std::string> StrayVariables(const Settings& settings);

}  // namespace cans::server
