// The .safetensors format.
#pragma once

#include "client/cli/files/tensor_file.h"

namespace cans::cli {

// The entries come in the order of their data. Requires more than eight bytes.
absl::StatusOr<TensorFile> ParseSafetensors(const Source& source);

std::string SafetensorsHeader(const TensorFile& file);

}  // namespace cans::cli
