#include "client/cli/files/descriptor.h"

#include <fcntl.h>
#include <unistd.h>

#include <cerrno>
#include <cstdlib>
#include <vector>

#include "core/base/system.h"

namespace cans::cli {

Descriptor& Descriptor::operator=(Descriptor&& other) noexcept {
  std::swap(number_, other.number_);
  return *this;
}

Descriptor::~Descriptor() {
  const int cause = errno;
  if (is_open()) close(number_);
  errno = cause;
}

Descriptor Descriptor::Anonymous(const std::filesystem::path& folder, mode_t mode) {
  std::error_code error;
  const std::filesystem::path where =
      folder.empty() ? std::filesystem::temp_directory_path(error) : folder;
  Descriptor file(system::OpenUnnamed(where, mode));
  if (file.is_open()) return file;
  std::string name = where / ".cans-XXXXXX";
  file = Descriptor(mkostemp(name.data(), O_CLOEXEC));
  if (file.is_open()) unlink(name.c_str());
  return file;
}

bool Descriptor::Write(std::span<const std::byte> bytes) const {
  while (!bytes.empty()) {
    const ssize_t done = write(number_, bytes.data(), bytes.size());
    if (done < 0 && errno != EINTR) return false;
    if (done > 0) bytes = bytes.subspan(done);
  }
  return true;
}

bool Descriptor::ReadAt(size_t offset, std::span<std::byte> bytes) const {
  while (!bytes.empty()) {
    const ssize_t done = pread(number_, bytes.data(), bytes.size(), static_cast<off_t>(offset));
    if (done == 0) errno = ENODATA;
    if (done <= 0 && errno != EINTR) return false;
    if (done <= 0) continue;
    bytes = bytes.subspan(done);
    offset += done;
  }
  return true;
}

bool Descriptor::CopyTo(const Descriptor& other) const {
  std::vector<std::byte> buffer(size_t{1} << 20);
  while (true) {
    const ssize_t done = read(number_, buffer.data(), buffer.size());
    if (done == 0) return true;
    if (done < 0 ? errno != EINTR : !other.Write(std::span(buffer).first(done))) return false;
  }
}

}  // namespace cans::cli
