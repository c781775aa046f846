// The calls that POSIX lacks. linux.cc has them all, and a port replaces that one file.
#pragma once

#include <sys/types.h>

#include <csignal>
#include <cstddef>
#include <cstdint>
#include <ctime>
#include <filesystem>
#include <optional>
#include <vector>

namespace cans::system {

// The cores that this thread may run on, or 0 if that is unknown.
int AllowedCores();

// Empty if it is unknown.
std::filesystem::path OwnExecutable();

// Advice about a mapping, which may be ignored.
void PreferHugePages(void* data, size_t size);

// Whether the machine has one, with or without a driver.
bool HasNvidiaGpu(const std::filesystem::path& pci_devices = "/sys/bus/pci/devices");

size_t ResidentBytes();

// What the C library's malloc has given out.
size_t MallocBytes();

// Takes one of these blocked signals, or returns -1 after the timeout.
int TakeSignal(const sigset_t& signals, timespec timeout);

std::vector<int> OpenDescriptors();

struct SendQueue {
  int unsent = 0;
  uint64_t acknowledged = 0;  // Since the connection began. Only TCP counts it.

  bool operator==(const SendQueue&) const = default;
};
std::optional<SendQueue> SendQueueOf(int socket);

// Opens a file that no other process can see until it is named. -1 if the file system has none.
int OpenUnnamed(const std::filesystem::path& folder, mode_t mode);

// These return false, with errno set, if they fail.
bool Name(int unnamed, const std::filesystem::path& path);
bool CopyExtendedAttributes(int from, int to);
bool ReserveSpace(int file, off_t size);  // Succeeds where the file system cannot tell.

}  // namespace cans::system
