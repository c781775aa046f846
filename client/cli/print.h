// The commands' output, for people or as JSON. docs/cli.md lists the JSON fields.
#pragma once

#include "absl/strings/string_view.h"
#include "cans/server_info.h"
#include "cans/types.h"

namespace cans::cli {

struct TensorReport {
  std::string name;
  DType dtype;
  std::vector<int64_t> shape;  // As sent: after any flattening.
  Report report;
};

// To standard error, with any control characters escaped: a file's text must not drive the
// terminal.
void PrintError(absl::string_view message);

void PrintTransform(const std::vector<TensorReport>& reports, size_t passed_through,
                    const std::string& output, bool as_json);
void PrintSchedule(const Schedule& schedule, bool as_json);
// `server` is empty for the one in this process.
void PrintInfo(const ServerInfo& info, const std::string& server, bool as_json);

}  // namespace cans::cli
