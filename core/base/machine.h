// How much of the machine this process may use.
#pragma once

#include <cstddef>
#include <string>

namespace cans {

// Each is the least of the machine's own, and the limits of the process's cgroup and its ancestors,
// in cgroup v1 or v2. `root` is put before every path.
int AvailableCores(const std::string& root = "");
size_t AvailableMemory(const std::string& root = "");

}  // namespace cans
