// Reads and writes tensor files on disk.
#pragma once

#include "client/cli/files/tensor_file.h"

namespace cans::cli {

// Pipes work too.
absl::StatusOr<TensorFile> ReadTensorFile(const std::string& path);

// Finds, before any work is done, what would stop WriteTensorFile.
absl::Status CheckWritable(const std::string& path, const TensorFile& file);

// In the format that the path's extension names, or else the file's own. The path holds either its
// old contents or all of the new ones, whatever happens.
absl::Status WriteTensorFile(const std::string& path, const TensorFile& file);

}  // namespace cans::cli
