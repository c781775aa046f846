// Opens a tensor file.
#pragma once

#include "client/cli/files/tensor_file.h"

namespace cans::cli {

// A pipe is first copied to a temporary file. The entries keep the file open.
absl::StatusOr<TensorFile> OpenTensorFile(const std::string& path);

}  // namespace cans::cli
