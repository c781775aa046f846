// cans, the command-line client.

#include <csignal>
#include <cstdio>

#include "client/cli/bench/bench.h"
#include "client/cli/endpoint.h"
#include "client/cli/print.h"
#include "client/cli/transform.h"
#include "core/base/status.h"

namespace cans::cli {
namespace {

absl::StatusOr<int> RunLookup(const Arguments& arguments) {
  CANS_ASSIGN_OR_RETURN(const Endpoint endpoint, Endpoint::Open(arguments));
  CANS_ASSIGN_OR_RETURN(Client client, endpoint.Connect());
  const CallOptions call{.timeout = arguments.call_timeout()};
  if (arguments.command == Arguments::Command::kSchedule) {
    CANS_ASSIGN_OR_RETURN(const Schedule schedule, client.GetSchedule(arguments.schedule, call));
    PrintSchedule(schedule, arguments.json);
  } else {
    CANS_ASSIGN_OR_RETURN(const ServerInfo info, client.GetServerInfo(call));
    PrintInfo(info, arguments.client.target, arguments.json);
  }
  return kDone;
}

absl::StatusOr<int> Run(const Arguments& arguments) {
  try {
    switch (arguments.command) {
      case Arguments::Command::kOrthogonalize:
      case Arguments::Command::kRetract:
      case Arguments::Command::kPolar:
      case Arguments::Command::kNearestRotation:
        return RunTransform(arguments);
      case Arguments::Command::kBench:
        return RunBench(arguments);
      default:
        return RunLookup(arguments);
    }
  } catch (const std::bad_alloc&) {
    return absl::ResourceExhaustedError("out of memory");
  } catch (const std::exception& error) {
    return absl::InternalError(error.what());
  }
}

}  // namespace
}  // namespace cans::cli

int main(int argc, char** argv) {
  namespace cli = cans::cli;
  const auto parsed = cli::ParseArguments(argc, argv);
  const auto* arguments = std::get_if<cli::Arguments>(&parsed);
  if (arguments == nullptr) return *std::get_if<int>(&parsed);
  // So that a file-size limit is an error that can be cleaned up after.
  std::signal(SIGXFSZ, SIG_IGN);
  const absl::StatusOr<int> status = cli::Run(*arguments);
  if (status.ok()) return std::fflush(stdout) == 0 ? *status : cli::kFailure;
  cli::PrintError(status.status().message());
  return absl::IsInvalidArgument(status.status()) ? cli::kBadInput : cli::kFailure;
}
