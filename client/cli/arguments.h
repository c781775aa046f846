// The command line of `cans`.
#pragma once

#include <string>
#include <variant>

#include "cans/client.h"
#include "client/cli/bench/options.h"

namespace cans::cli {

// The exit statuses.
inline constexpr int kDone = 0;
inline constexpr int kBadInput = 2;
inline constexpr int kNotConverged = 3;
inline constexpr int kFailure = 4;

struct Arguments {
  enum class Command {
    kOrthogonalize,
    kRetract,
    kPolar,
    kNearestRotation,
    kSchedule,
    kInfo,
    kBench
  };

  Command command = Command::kInfo;
  ClientOptions client = {.target = "", .retry_for = absl::Seconds(2)};  // No target: in process.
  std::string token_file;
  absl::Duration timeout;  // Zero: none.
  bool json = false;

  std::string input;
  std::string step;  // May be empty.
  std::string output;
  std::string hermitian;  // The file for H.
  bool flatten = false;
  bool batch = false;
  OrthogonalizeOptions orthogonalize;
  RetractOptions retract;
  PolarOptions polar;
  ScheduleQuery schedule;
  BenchOptions bench;

  absl::Duration call_timeout() const {
    return timeout == absl::ZeroDuration() ? absl::InfiniteDuration() : timeout;
  }
};

// Returns the arguments, or the status to exit with after it has printed help or an error.
std::variant<Arguments, int> ParseArguments(int argc, char** argv);

}  // namespace cans::cli
