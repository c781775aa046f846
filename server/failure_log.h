// Decides which failures get a line in the log. Holds no thread, lock or clock.
#pragma once

#include <map>
#include <optional>
#include <string>
#include <tuple>
#include <vector>

#include "absl/status/status.h"
#include "absl/time/time.h"

namespace cans::server {

// In each period, the first failure of a client and kind gets a line at once. Its repeats are
// counted, and get one more line at the period's end. So a period has at most 2·kMaxKinds + 1
// lines, whatever the callers do.
class FailureLog {
 public:
  static constexpr absl::Duration kPeriod = absl::Seconds(60);
  static constexpr size_t kMaxKinds = 64;  // Over all clients. Any more share one line.

  struct Line {
    std::string message;  // With the code and the client's name, this makes the kind.
    absl::StatusCode code = absl::StatusCode::kUnknown;
    std::string client;
    std::string address;
    std::string detail;
    int64_t count = 1;
  };

  // Returns it if it is to be written now.
  std::optional<Line> Add(Line failure, absl::Time now);

  // If the period is over, begins another and returns the lines for what was only counted.
  std::vector<Line> Flush(absl::Time now);

 private:
  std::map<std::tuple<std::string, absl::StatusCode, std::string>, Line> repeats_;
  int64_t others_ = 0;
  absl::Time began_;  // At the period's first failure.
};

}  // namespace cans::server
