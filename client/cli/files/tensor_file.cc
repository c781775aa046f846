#include "client/cli/files/tensor_file.h"

#include "absl/strings/match.h"
#include "client/cli/files/npy.h"
#include "client/cli/files/safetensors.h"
#include "core/base/status.h"

namespace cans::cli {

absl::StatusOr<TensorFile> ParseTensorFile(const Bytes& bytes) {
  const absl::string_view text = bytes.text();
  if (text.empty()) return Invalid("the file is empty");
  if (absl::StartsWith(kNpyMagic, text.substr(0, kNpyMagic.size()))) return ParseNpy(bytes);
  if (text.size() > 8 && text[8] == '{') return ParseSafetensors(bytes);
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

absl::StatusOr<Encoded> Encode(const TensorFile& file, TensorFile::Format format) {
  return format == TensorFile::Format::kNpy ? EncodeNpy(file) : EncodeSafetensors(file);
}

absl::StatusOr<Tensor> ViewTensor(DType dtype, std::vector<int64_t> shape, const Bytes& bytes) {
  if (reinterpret_cast<uintptr_t>(bytes.data.get()) % SizeOf(dtype) == 0)
    return Tensor::Share(dtype, std::move(shape), bytes.data);
  return Tensor::Copy(dtype, std::move(shape), {bytes.data.get(), bytes.size});
}

}  // namespace cans::cli
