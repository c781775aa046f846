// Whatever a file reader accepts must be written and read back the same. CANS_FUZZ_PARSE names the
// reader: the same source makes one target for each format.

#include <cstdlib>
#include <cstring>

#include "client/cli/files/npy.h"
#include "client/cli/files/safetensors.h"

namespace cans::cli {
namespace {

// Each read has a buffer of its exact size, so that AddressSanitizer sees a read past its end.
Source Own(const std::string& text) {
  return {text.size(), [text](size_t offset, size_t length) {
            if (offset > text.size() || length > text.size() - offset) std::abort();
            Bytes bytes = Bytes::Allocate(length);
            std::memcpy(bytes.data.get(), text.data() + offset, length);
            return bytes;
          }};
}

std::string Write(const TensorFile& file) {
  std::string text = EncodeHeader(file, file.format).value();
  for (const TensorFile::Entry& entry : file.entries)
    text += std::string(entry.load().value().text());
  return text;
}

}  // namespace
}  // namespace cans::cli

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  namespace cli = cans::cli;
  if (size == 0) return 0;
  const cli::Source input = cli::Own({reinterpret_cast<const char*>(data), size});
  const auto file = size > 8 ? cli::CANS_FUZZ_PARSE(input) : cli::ParseTensorFile(input);
  if (!file.ok()) return 0;
  const std::string written = cli::Write(*file);
  if (cli::Write(cli::ParseTensorFile(cli::Own(written)).value()) != written) std::abort();
  return 0;
}
