// The server that a command talks to: the one named, or else one inside this process.
#pragma once

#include "client/cli/arguments.h"
#include "server/server.h"

namespace cans::cli {

// Must outlive its clients.
class Endpoint {
 public:
  static absl::StatusOr<Endpoint> Open(const Arguments& arguments);

  // Each client has its own connection, and its own turn in the server's queue.
  absl::StatusOr<Client> Connect() const;

 private:
  ClientOptions options_;
  std::unique_ptr<server::Server> server_;
};

}  // namespace cans::cli
