// Turns a user's target into one that gRPC balances over.
#pragma once

#include <string>

#include "absl/status/statusor.h"

namespace cans::client {

struct Target {
  std::string uri;
  std::string authority;  // Set if the URI no longer holds the host's name.
  int replicas = 1;       // As far as is known now.
};

absl::StatusOr<Target> ResolveTarget(const std::string& target);

}  // namespace cans::client
