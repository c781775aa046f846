// Whatever a file reader accepts must be written and read back the same. CANS_FUZZ_PARSE names the
// reader: the same source makes one target for each format.

#include <cstdlib>
#include <cstring>

#include "client/cli/files/npy.h"
#include "client/cli/files/safetensors.h"

namespace cans::cli {
namespace {

// In a buffer of the exact size, so that AddressSanitizer sees a read past its end.
Bytes Own(absl::string_view text) {
  Bytes bytes{
      {static_cast<std::byte*>(std::malloc(text.size() + (text.empty() ? 1 : 0))), std::free},
      text.size()};
  std::memcpy(bytes.data.get(), text.data(), text.size());
  return bytes;
}

std::string Write(const TensorFile& file) {
  const Encoded encoded = Encode(file, file.format).value();
  std::string text = encoded.header;
  for (const auto piece : encoded.pieces)
    text.append(reinterpret_cast<const char*>(piece.data()), piece.size());
  return text;
}

}  // namespace
}  // namespace cans::cli

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  namespace cli = cans::cli;
  if (size == 0) return 0;
  const cli::Bytes input = cli::Own({reinterpret_cast<const char*>(data), size});
  const auto file = size > 8 ? cli::CANS_FUZZ_PARSE(input) : cli::ParseTensorFile(input);
  if (!file.ok()) return 0;
  const std::string written = cli::Write(*file);
  if (cli::Write(cli::ParseTensorFile(cli::Own(written)).value()) != written) std::abort();
  return 0;
}
