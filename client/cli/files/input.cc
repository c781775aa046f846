#include "client/cli/files/input.h"

#include <fcntl.h>
#include <sys/stat.h>

#include <cstring>

#include "client/cli/files/descriptor.h"
#include "core/base/status.h"

namespace cans::cli {
namespace {

absl::StatusOr<Source> OpenSource(const std::string& path) {
  const auto file = std::make_shared<Descriptor>(open(path.c_str(), O_RDONLY | O_CLOEXEC));
  struct stat status = {};
  if (!file->is_open() || fstat(file->get(), &status) != 0) return Invalid(std::strerror(errno));
  if (!S_ISREG(status.st_mode)) {
    Descriptor copy = Descriptor::Anonymous();
    if (!copy.is_open() || !file->CopyTo(copy) || fstat(copy.get(), &status) != 0)
      return Invalid(std::strerror(errno));
    *file = std::move(copy);
  }
  const auto read = [file, path](size_t offset, size_t length) -> absl::StatusOr<Bytes> {
    Bytes bytes = Bytes::Allocate(length);
    if (file->ReadAt(offset, {bytes.data.get(), length})) return bytes;
    return absl::UnavailableError(
        absl::StrCat("cannot read ", path, ": ",
                     errno == ENODATA ? "it has been cut short" : std::strerror(errno)));
  };
  return Source{static_cast<size_t>(status.st_size), read};
}

}  // namespace

absl::StatusOr<TensorFile> OpenTensorFile(const std::string& path) {
  const absl::StatusOr<Source> source = OpenSource(path);
  absl::StatusOr<TensorFile> file = source.ok() ? ParseTensorFile(*source) : source.status();
  CANS_RETURN_IF_ERROR(WithContext(path, file.status()));
  return file;
}

}  // namespace cans::cli
