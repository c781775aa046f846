#include "client/cli/files/output.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include <csignal>
#include <cstring>
#include <random>

#include "core/base/status.h"
#include "core/base/system.h"

namespace cans::cli {
namespace {

namespace fs = std::filesystem;

// Through any symbolic links, even to a file that is not there yet.
fs::path FollowLinks(fs::path path) {
  constexpr int kMaxLinks = 40;
  std::error_code error;
  path = fs::absolute(path, error);
  for (int i = 0; i < kMaxLinks && fs::is_symlink(path, error); ++i) {
    path = path.parent_path() / fs::read_symlink(path, error);
  }
  return path;
}

struct stat StatusOf(int descriptor) {
  struct stat status = {};
  fstat(descriptor, &status);
  return status;
}

// Access lists are among the extended attributes.
bool CopyOwnership(const Descriptor& from, const Descriptor& to) {
  const struct stat old = StatusOf(from.get());
  return fchown(to.get(), old.st_uid, old.st_gid) == 0 &&
         fchmod(to.get(), old.st_mode & 07777) == 0 &&
         system::CopyExtendedAttributes(from.get(), to.get());
}

// The work is done, and stopping now would spoil its result.
void IgnoreSignals() {
  for (const int signal : {SIGINT, SIGTERM, SIGHUP, SIGQUIT}) std::signal(signal, SIG_IGN);
}

}  // namespace

absl::StatusOr<Output> Output::Open(const std::string& path, mode_t mode) {
  std::error_code ignored;
  if (path.empty() || fs::is_directory(path, ignored))
    return Invalid("--out \"", path, "\" does not name a file");
  Output output;
  output.path_ = path;
  output.mode_ = mode;
  output.target_ = FollowLinks(path);
  struct stat old = {};
  const bool exists = stat(path.c_str(), &old) == 0;
  if (!exists && errno != ENOENT) return output.Error();
  if (exists) {
    const struct stat out = StatusOf(STDOUT_FILENO);
    output.is_standard_output_ =
        old.st_dev == out.st_dev && old.st_ino == out.st_ino && !S_ISCHR(old.st_mode);
    output.existing_ = Descriptor(
        output.is_standard_output_ ? dup(STDOUT_FILENO) : open(path.c_str(), O_WRONLY | O_CLOEXEC));
    if (!output.existing_.is_open()) return output.Error();
  }
  if (!exists || S_ISREG(old.st_mode))
    output.data_ = Descriptor::Anonymous(output.target_.parent_path(), mode);
  if (exists && !output.data_.is_open()) output.data_ = Descriptor::Anonymous();
  if (!output.data_.is_open()) return output.Error();
  return output;
}

absl::Status Output::Append(std::span<const std::byte> bytes) const {
  return data_.Write(bytes) ? absl::OkStatus() : Error();
}

absl::Status Output::Commit() const {
  const struct stat old = StatusOf(existing_.get());
  const bool stream = is_standard_output_ || (existing_.is_open() && !S_ISREG(old.st_mode));
  if (stream) {
    return lseek(data_.get(), 0, SEEK_SET) == 0 && data_.CopyTo(existing_) ? absl::OkStatus()
                                                                           : Error();
  }
  if (fsync(data_.get()) != 0) return Error();
  IgnoreSignals();
  const bool sole_name = !existing_.is_open() || old.st_nlink == 1;
  return (sole_name && Replace()) || (existing_.is_open() && Overwrite()) ? absl::OkStatus()
                                                                          : Error();
}

absl::Status Output::Error() const {
  return absl::UnavailableError(absl::StrCat("cannot write ", path_, ": ", std::strerror(errno)));
}

bool Output::Replace() const {
  if (existing_.is_open() && !CopyOwnership(existing_, data_)) return false;
  const fs::path temporary =
      target_.parent_path() /
      absl::StrCat(".cans-", getpid(), "-", absl::Hex(std::random_device()()));
  bool named = system::Name(data_.get(), temporary);
  if (!named) {  // The file system has no unnamed files.
    const Descriptor copy(open(temporary.c_str(), O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, mode_));
    named = copy.is_open() && (!existing_.is_open() || CopyOwnership(existing_, copy)) &&
            lseek(data_.get(), 0, SEEK_SET) == 0 && data_.CopyTo(copy) && fsync(copy.get()) == 0;
  }
  if (named && std::rename(temporary.c_str(), target_.c_str()) == 0) return true;
  const int cause = errno;
  unlink(temporary.c_str());
  errno = cause;
  return false;
}

bool Output::Overwrite() const {
  const off_t size = StatusOf(data_.get()).st_size;
  // So that a full disk shows before the old contents are touched.
  if (!system::ReserveSpace(existing_.get(), size)) return false;
  return lseek(data_.get(), 0, SEEK_SET) == 0 && data_.CopyTo(existing_) &&
         ftruncate(existing_.get(), size) == 0 && fsync(existing_.get()) == 0;
}

}  // namespace cans::cli
