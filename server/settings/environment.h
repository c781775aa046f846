// The settings' environment variables, and the mistakes that would leave one without effect.
#pragma once

#include "server/settings/table.h"

namespace cans::server {

// CANSD_TOKEN_FILE, for token-file.
std::string VariableOf(const std::string& name);

// Names the keys and tokens that systemd has handed to the service, by LoadCredential. An operator
// who has put a file in place expects it to be used.
void UseCredentialsOfTheUnit(Options& options);

// Refuses a variable that looks like a setting, and is none. Kubernetes' own pass.
absl::Status CheckVariables();

// Describes each client's variable that may have been meant for the server. A client in the same
// container needs them, so they cannot be refused.
std::vector<std::string> VariablesOfClients(const Settings& settings);

}  // namespace cans::server
