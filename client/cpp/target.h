// Turns a user's target into those that gRPC connects to.
#pragma once

#include <string>
#include <vector>

#include "absl/status/statusor.h"

namespace cans::client {

// One name. It has a channel of its own, so that its certificate is checked against that name.
struct Target {
  std::string uri;
  int replicas = 1;     // Its addresses, as far as is known now.
  bool direct = false;  // No proxy is to be used.
  std::string proxy;    // Describes the one that gRPC will use, if any.
  bool local = false;   // It is a Unix socket, or on loopback.
};

absl::StatusOr<std::vector<Target>> ResolveTargets(const std::string& target);

// Whether `list`, in the form of no_proxy, names HOST:PORT. It may hold *, hosts with or without a
// port, domains and networks.
bool IsExemptFromProxy(const std::string& host_and_port, absl::string_view list);

}  // namespace cans::client
