// NumPy's .npy format, versions 1 to 3.
#pragma once

#include "client/cli/files/tensor_file.h"

namespace cans::cli {

inline constexpr absl::string_view kNpyMagic = "\x93NUMPY";

// Takes either order and either byte order. Integers and booleans are read as f64.
absl::StatusOr<TensorFile> ParseNpy(const Source& source);

// Needs exactly one tensor, and not bf16, which NumPy does not have.
absl::StatusOr<std::string> NpyHeader(const TensorFile& file);

}  // namespace cans::cli
