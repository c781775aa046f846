// The .safetensors format.
#pragma once

#include "client/cli/files/tensor_file.h"

namespace cans::cli {

// The entries come in the order of their data. Requires more than eight bytes.
absl::StatusOr<TensorFile> ParseSafetensors(const Bytes& bytes);

absl::StatusOr<Encoded> EncodeSafetensors(const TensorFile& file);

}  // namespace cans::cli
