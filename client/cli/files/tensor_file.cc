#include "client/cli/files/tensor_file.h"

#include <algorithm>
#include <array>

#include "absl/strings/match.h"
#include "client/cli/files/npy.h"
#include "client/cli/files/safetensors.h"
#include "core/base/status.h"

namespace cans::cli {

namespace {

constexpr std::array<const char*, 4> kTypeNames = {"BF16", "F16", "F32", "F64"};  // By DType.

}  // namespace

Bytes Bytes::Allocate(size_t size) {
  return {{new std::byte[size], std::default_delete<std::byte[]>()}, size};
}

std::optional<DType> TensorFile::Entry::dtype() const {
  const auto* const known = std::ranges::find(kTypeNames, type);
  if (known == kTypeNames.end()) return std::nullopt;
  return static_cast<DType>(known - kTypeNames.begin());
}

absl::StatusOr<Tensor> TensorFile::Entry::LoadTensor() const {
  CANS_ASSIGN_OR_RETURN(const Bytes bytes, load());
  return Tensor::Share(*dtype(), shape, bytes.data);
}

const char* TypeName(DType dtype) { return kTypeNames[static_cast<int>(dtype)]; }

absl::StatusOr<TensorFile> ParseTensorFile(const Source& source) {
  CANS_ASSIGN_OR_RETURN(const Bytes start, source.read(0, std::min<size_t>(source.size, 9)));
  const absl::string_view text = start.text();
  if (text.empty()) return Invalid("the file is empty");
  if (absl::StartsWith(kNpyMagic, text.substr(0, kNpyMagic.size()))) return ParseNpy(source);
  if (text.size() > 8 && text[8] == '{') return ParseSafetensors(source);
  if (absl::StartsWith(text, "PK\x03\x04")) {
    return Invalid(
        "this is a zip archive, such as .npz or a pickled PyTorch checkpoint; save it as .npy or "
        ".safetensors");
  }
  if (text.size() > 1 && text[0] == '\x80' && text[1] >= 2 && text[1] <= 5) {
    return Invalid(
        "this is a Python pickle, which is never loaded; save it as .npy or .safetensors");
  }
  return Invalid("unknown format: not a .npy or .safetensors file");
}

absl::StatusOr<std::string> EncodeHeader(const TensorFile& file, TensorFile::Format format) {
  return format == TensorFile::Format::kNpy ? NpyHeader(file) : SafetensorsHeader(file);
}

}  // namespace cans::cli
