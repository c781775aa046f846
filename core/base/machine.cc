#include "core/base/machine.h"

#include <unistd.h>

#include <algorithm>
#include <cstdint>
#include <filesystem>
#include <fstream>
#include <thread>
#include <vector>

#include "absl/strings/str_cat.h"
#include "absl/strings/str_split.h"
#include "core/base/system.h"

namespace cans {
namespace {

// The folders that may limit `controller`. Inside a container the mount starts below the path's
// root, so some of them do not exist.
std::vector<std::string> CgroupFolders(const std::string& root, absl::string_view controller) {
  std::vector<std::string> folders;
  std::ifstream memberships(root + "/proc/self/cgroup");
  for (std::string line; std::getline(memberships, line);) {
    const std::vector<std::string> fields = absl::StrSplit(line, absl::MaxSplits(':', 2));
    if (fields.size() != 3) continue;
    const std::vector<absl::string_view> names = absl::StrSplit(fields[1], ',');
    const bool v2 = fields[1].empty();
    if (!v2 && std::ranges::find(names, controller) == names.end()) continue;
    for (std::filesystem::path path = fields[2];; path = path.parent_path()) {
      folders.push_back(
          absl::StrCat(root, "/sys/fs/cgroup/", v2 ? "" : controller, path.string(), "/"));
      if (!path.has_relative_path()) break;
    }
  }
  return folders;
}

}  // namespace

int AvailableCores(const std::string& root) {
  int64_t cores = system::AllowedCores();
  if (cores == 0) cores = std::thread::hardware_concurrency();
  for (const std::string& folder : CgroupFolders(root, "cpu")) {
    int64_t quota = 0;
    int64_t period = 0;
    if (!(std::ifstream(folder + "cpu.max") >> quota >> period)) {
      std::ifstream(folder + "cpu.cfs_quota_us") >> quota;
      std::ifstream(folder + "cpu.cfs_period_us") >> period;
    }
    if (quota > 0 && period > 0) cores = std::min(cores, (quota + period - 1) / period);
  }
  return static_cast<int>(std::max<int64_t>(cores, 1));
}

size_t AvailableMemory(const std::string& root) {
  auto bytes = static_cast<size_t>(sysconf(_SC_PHYS_PAGES) * sysconf(_SC_PAGESIZE));
  for (const std::string& folder : CgroupFolders(root, "memory")) {
    for (const char* name : {"memory.max", "memory.limit_in_bytes"}) {
      if (size_t limit = 0; std::ifstream(folder + name) >> limit) bytes = std::min(bytes, limit);
    }
  }
  return bytes;
}

}  // namespace cans
