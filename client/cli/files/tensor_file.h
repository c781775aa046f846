// The contents of a .npy or .safetensors file.
#pragma once

#include <map>
#include <optional>
#include <string>
#include <vector>

#include "cans/tensor.h"

namespace cans::cli {

// A whole file in memory. Entries share it.
struct Bytes {
  std::shared_ptr<std::byte> data;
  size_t size = 0;

  absl::string_view text() const { return {reinterpret_cast<const char*>(data.get()), size}; }
  // Requires a range inside these bytes.
  Bytes Part(size_t offset, size_t length) const { return {{data, data.get() + offset}, length}; }
};

struct TensorFile {
  enum class Format { kNpy, kSafetensors };

  // A safetensors entry of a type that is not computed on.
  struct Opaque {
    std::string dtype;
    std::vector<int64_t> shape;
    Bytes bytes;
  };

  struct Entry {
    std::string name;  // Empty in a .npy file.
    std::variant<Tensor, Opaque> value;
  };

  Format format = Format::kNpy;
  std::vector<Entry> entries;
  std::optional<std::map<std::string, std::string>> metadata;
};

// A file to write: the header, then the pieces.
struct Encoded {
  std::string header;
  std::vector<std::span<const std::byte>> pieces;
};

// Tells the format from the contents, not the name. All errors are kInvalidArgument.
absl::StatusOr<TensorFile> ParseTensorFile(const Bytes& bytes);

// The result refers to `file`.
absl::StatusOr<Encoded> Encode(const TensorFile& file, TensorFile::Format format);

// Shares `bytes` if they are aligned, and copies them otherwise. Requires the shape's size.
absl::StatusOr<Tensor> ViewTensor(DType dtype, std::vector<int64_t> shape, const Bytes& bytes);

}  // namespace cans::cli
