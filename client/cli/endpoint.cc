#include "client/cli/endpoint.h"

#include <filesystem>

#include "core/base/machine.h"
#include "proto/text_file.h"

namespace cans::cli {

absl::StatusOr<Endpoint> Endpoint::Open(const Arguments& arguments) {
  Endpoint endpoint;
  endpoint.options_ = arguments.client;
  if (!arguments.client.target.empty()) {
    if (arguments.token_file.empty()) return endpoint;
    // Each client reads it, but a pipe can be read only once.
    CANS_ASSIGN_OR_RETURN(const std::vector<std::string> tokens,
                          ReadTokenFile(arguments.token_file));
    if (std::filesystem::is_regular_file(arguments.token_file)) {
      endpoint.options_.token_file = arguments.token_file;
    } else {
      endpoint.options_.token = tokens.front();
    }
    return endpoint;
  }
  // With one caller, waiting for memory always ends, and nobody else needs protecting.
  const server::Options options{
      .listen = "",
      .metrics_listen = "off",
      .backend = arguments.command == Arguments::Command::kSchedule ? "cpu" : "auto",
      .memory_budget = AvailableMemory() / 4 * 3,
      .max_streams = 2048,
      .admission_timeout = absl::InfiniteDuration(),
      .stall_timeout = absl::InfiniteDuration()};
  CANS_ASSIGN_OR_RETURN(endpoint.server_, server::Server::Start(options));
  return endpoint;
}

absl::StatusOr<Client> Endpoint::Connect() const {
  return server_ == nullptr ? Client::Connect(options_)
                            : Client::FromChannel(server_->InProcessChannel(), options_);
}

}  // namespace cans::cli
