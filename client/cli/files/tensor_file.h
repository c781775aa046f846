// What a .npy or .safetensors file holds. The data stays in the file until it is asked for.
#pragma once

#include <functional>
#include <map>
#include <optional>
#include <string>
#include <vector>

#include "cans/tensor.h"

namespace cans::cli {

struct Bytes {
  // Not initialized, and aligned for any element.
  static Bytes Allocate(size_t size);

  absl::string_view text() const { return {reinterpret_cast<const char*>(data.get()), size}; }

  std::shared_ptr<std::byte> data;
  size_t size = 0;
};

// An open file.
struct Source {
  size_t size = 0;
  // Requires a range inside the file.
  std::function<absl::StatusOr<Bytes>(size_t offset, size_t length)> read;
};

struct TensorFile {
  enum class Format { kNpy, kSafetensors };

  struct Entry {
    // Nothing for a type that is not computed on.
    std::optional<DType> dtype() const;
    // Requires a dtype.
    absl::StatusOr<Tensor> LoadTensor() const;

    std::string name;  // Empty in a .npy file.
    std::string type;  // As safetensors spells it.
    std::vector<int64_t> shape;
    size_t size = 0;
    std::function<absl::StatusOr<Bytes>()> load;  // Row-major and little-endian.
  };

  Format format = Format::kNpy;
  std::vector<Entry> entries;
  std::optional<std::map<std::string, std::string>> metadata;
};

const char* TypeName(DType dtype);

// Tells the format from the contents, not the name. A malformed file is kInvalidArgument.
absl::StatusOr<TensorFile> ParseTensorFile(const Source& source);

// A file is this, and then each entry's data in order.
absl::StatusOr<std::string> EncodeHeader(const TensorFile& file, TensorFile::Format format);

}  // namespace cans::cli
