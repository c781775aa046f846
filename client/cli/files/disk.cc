#include "client/cli/files/disk.h"

#include <sys/stat.h>
#include <unistd.h>

#include <cstdio>
#include <cstring>
#include <filesystem>
#include <random>

#include "absl/strings/match.h"
#include "core/base/status.h"

namespace cans::cli {
namespace {

namespace fs = std::filesystem;

struct Closer {
  void operator()(FILE* file) const { std::fclose(file); }
};
using File = std::unique_ptr<FILE, Closer>;

absl::Status WriteError(const std::string& path) {
  return absl::UnavailableError(absl::StrCat("cannot write ", path, ": ", std::strerror(errno)));
}

absl::StatusOr<Bytes> ReadAll(const std::string& path) {
  const File file(std::fopen(path.c_str(), "rb"));
  if (file == nullptr) return Invalid(std::strerror(errno));
  const auto buffer = std::make_shared<std::vector<std::byte>>();
  std::error_code unknown;
  const uintmax_t expected = fs::file_size(path, unknown);
  size_t size = 0;
  for (size_t room = unknown ? 1 << 20 : expected + 1; size == buffer->size(); room *= 2) {
    buffer->resize(room);
    size += std::fread(buffer->data() + size, 1, room - size, file.get());
  }
  if (std::ferror(file.get()) != 0) return Invalid(std::strerror(errno));
  return Bytes{{buffer, buffer->data()}, size};
}

TensorFile::Format FormatFor(const std::string& path, const TensorFile& file) {
  if (absl::EndsWithIgnoreCase(path, ".npy")) return TensorFile::Format::kNpy;
  return absl::EndsWithIgnoreCase(path, ".safetensors") ? TensorFile::Format::kSafetensors
                                                        : file.format;
}

bool WriteAll(FILE* file, const Encoded& encoded) {
  const auto write = [&](std::span<const std::byte> piece) {
    return piece.empty() || std::fwrite(piece.data(), piece.size(), 1, file) == 1;
  };
  return file != nullptr && write(std::as_bytes(std::span(encoded.header))) &&
         std::ranges::all_of(encoded.pieces, write) && std::fflush(file) == 0;
}

// Through any symbolic link, so that the link survives.
fs::path Resolve(const std::string& path) {
  std::error_code error;
  const fs::path resolved = fs::weakly_canonical(fs::absolute(path, error), error);
  return error ? fs::path(path) : resolved;
}

}  // namespace

absl::StatusOr<TensorFile> ReadTensorFile(const std::string& path) {
  const absl::StatusOr<Bytes> bytes = ReadAll(path);
  absl::StatusOr<TensorFile> file = bytes.ok() ? ParseTensorFile(*bytes) : bytes.status();
  CANS_RETURN_IF_ERROR(WithContext(path, file.status()));
  return file;
}

absl::Status CheckWritable(const std::string& path, const TensorFile& file) {
  CANS_RETURN_IF_ERROR(WithContext(path, Encode(file, FormatFor(path, file)).status()));
  std::error_code ignored;
  if (path.empty() || fs::is_directory(path, ignored))
    return Invalid("--out \"", path, "\" does not name a file");
  if (fs::is_other(path, ignored) || access(Resolve(path).parent_path().c_str(), W_OK) == 0)
    return absl::OkStatus();
  return WriteError(path);
}

absl::Status WriteTensorFile(const std::string& path, const TensorFile& file) {
  CANS_ASSIGN_OR_RETURN(const Encoded encoded, Encode(file, FormatFor(path, file)));
  struct stat old = {};
  const bool exists = stat(path.c_str(), &old) == 0;
  if (exists && !S_ISREG(old.st_mode)) {  // A pipe or a device cannot be replaced.
    const File stream(std::fopen(path.c_str(), "wb"));
    return WriteAll(stream.get(), encoded) ? absl::OkStatus() : WriteError(path);
  }
  const fs::path target = Resolve(path);
  const fs::path temporary = target.parent_path() / absl::StrCat(".cans-", getpid(), "-",
                                                                 absl::Hex(std::random_device()()));
  const File stream(std::fopen(temporary.c_str(), "wbx"));
  if (stream == nullptr) return WriteError(path);
  if (exists) fchmod(fileno(stream.get()), old.st_mode & 0777);
  if (WriteAll(stream.get(), encoded) && fsync(fileno(stream.get())) == 0 &&
      std::rename(temporary.c_str(), target.c_str()) == 0) {
    return absl::OkStatus();
  }
  absl::Status error = WriteError(path);
  std::remove(temporary.c_str());
  return error;
}

}  // namespace cans::cli
