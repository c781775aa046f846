#include <fcntl.h>
#include <linux/sockios.h>
#include <linux/tcp.h>
#include <malloc.h>
#include <netinet/in.h>
#include <sched.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/xattr.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <fstream>
#include <string>

#include "absl/strings/numbers.h"
#include "absl/strings/str_cat.h"
#include "absl/strings/str_split.h"
#include "core/base/system.h"

namespace cans::system {

int AllowedCores() {
  cpu_set_t mask;
  return sched_getaffinity(0, sizeof(mask), &mask) == 0 ? CPU_COUNT(&mask) : 0;
}

std::filesystem::path OwnExecutable() {
  std::error_code ignored;
  return std::filesystem::read_symlink("/proc/self/exe", ignored);
}

void PreferHugePages(void* data, size_t size) { madvise(data, size, MADV_HUGEPAGE); }

bool HasNvidiaGpu(const std::filesystem::path& pci_devices) {
  std::error_code ignored;
  for (const auto& device : std::filesystem::directory_iterator(pci_devices, ignored)) {
    std::string vendor, kind;
    std::ifstream(device.path() / "vendor") >> vendor;
    std::ifstream(device.path() / "class") >> kind;
    if (vendor == "0x10de" && kind.starts_with("0x03")) return true;  // A display controller.
  }
  return false;
}

size_t ResidentBytes() {
  size_t pages = 0;
  std::ifstream("/proc/self/statm") >> pages >> pages;
  return pages * sysconf(_SC_PAGESIZE);
}

size_t MallocBytes() {
#if __GLIBC__ == 2 && __GLIBC_MINOR__ < 33  // Its counts have 32 bits.
  const struct mallinfo heap = mallinfo();
  return size_t{static_cast<unsigned>(heap.uordblks)} + static_cast<unsigned>(heap.hblkhd);
#else
  const struct mallinfo2 heap = mallinfo2();
  return heap.uordblks + heap.hblkhd;
#endif
}

int TakeSignal(const sigset_t& signals, timespec timeout) {
  return sigtimedwait(&signals, nullptr, &timeout);
}

std::vector<int> OpenDescriptors() {
  std::vector<int> descriptors;
  std::error_code error;
  for (std::filesystem::directory_iterator each("/proc/self/fd", error), end; !error && each != end;
       each.increment(error)) {
    if (int number = 0; absl::SimpleAtoi(each->path().filename().string(), &number))
      descriptors.push_back(number);
  }
  return descriptors;
}

std::optional<SendQueue> SendQueueOf(int socket) {
  SendQueue queue;
  if (ioctl(socket, SIOCOUTQ, &queue.unsent) != 0) return std::nullopt;
  tcp_info info = {};
  socklen_t size = sizeof(info);
  if (getsockopt(socket, IPPROTO_TCP, TCP_INFO, &info, &size) == 0)
    queue.acknowledged = info.tcpi_bytes_acked;
  return queue;
}

int OpenUnnamed(const std::filesystem::path& folder, mode_t mode) {
  return open(folder.c_str(), O_TMPFILE | O_RDWR | O_CLOEXEC, mode);
}

bool Name(int unnamed, const std::filesystem::path& path) {
  const std::string self = absl::StrCat("/proc/self/fd/", unnamed);
  return linkat(AT_FDCWD, self.c_str(), AT_FDCWD, path.c_str(), AT_SYMLINK_FOLLOW) == 0;
}

bool CopyExtendedAttributes(int from, int to) {
  std::string names(1 << 16, '\0');
  std::string value(1 << 16, '\0');
  names.resize(std::max<ssize_t>(flistxattr(from, names.data(), names.size()), 0));
  for (const absl::string_view each : absl::StrSplit(names, '\0', absl::SkipEmpty())) {
    const std::string name(each);
    const ssize_t size = fgetxattr(from, name.c_str(), value.data(), value.size());
    if (size < 0 || fsetxattr(to, name.c_str(), value.data(), size, 0) != 0) return false;
  }
  return true;
}

bool ReserveSpace(int file, off_t size) {
  return fallocate(file, FALLOC_FL_KEEP_SIZE, 0, size) == 0 || errno == EOPNOTSUPP;
}

}  // namespace cans::system
