// Writes a file that appears whole or not at all.
#pragma once

#include <string>

#include "absl/status/statusor.h"
#include "client/cli/files/descriptor.h"

namespace cans::cli {

// The data goes to a file with no name, so an error or a signal leaves nothing behind. An existing
// file is treated as cp treats it: it must be writable, links to it are followed, and it keeps its
// owner, mode and attributes. It is replaced in one step where that can keep all of those, and
// otherwise overwritten once the data is complete, with signals ignored.
class Output {
 public:
  // Finds, before any work is done, what would stop the writing. A new file gets `mode`, less
  // the umask.
  static absl::StatusOr<Output> Open(const std::string& path, mode_t mode);

  // Then nothing else may be printed there.
  bool is_standard_output() const { return is_standard_output_; }

  absl::Status Append(std::span<const std::byte> bytes) const;
  absl::Status Commit() const;

 private:
  Output() = default;

  absl::Status Error() const;
  bool Replace() const;
  bool Overwrite() const;

  std::string path_;
  std::filesystem::path target_;  // After any links.
  mode_t mode_ = 0;
  Descriptor data_;
  Descriptor existing_;  // For writing, if there is such a file.
  bool is_standard_output_ = false;
};

}  // namespace cans::cli
