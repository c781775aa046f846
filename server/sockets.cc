#include "server/sockets.h"

#include <linux/sockios.h>
#include <linux/tcp.h>
#include <netinet/in.h>
#include <sys/ioctl.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

#include <cerrno>
#include <filesystem>

#include "absl/strings/match.h"
#include "absl/strings/numbers.h"
#include "absl/strings/str_cat.h"
#include "absl/strings/strip.h"
#include "server/log.h"

namespace cans::server {
namespace {

constexpr absl::Duration kSearchPeriod = absl::Milliseconds(200);

// As in a sockaddr_un. Empty if it is no Unix address.
std::string SocketPath(absl::string_view address) {
  if (absl::ConsumePrefix(&address, "unix-abstract:")) return '\0' + std::string(address);
  if (!absl::ConsumePrefix(&address, "unix:")) return "";
  return std::string(absl::StripPrefix(address, "//"));
}

bool WasAcceptedOn(int socket, const std::string& address) {
  union {
    sockaddr any;
    sockaddr_in v4;  // The port is in the same place for IPv6.
    sockaddr_un local;
  } name = {};
  socklen_t size = sizeof(name);
  if (getsockname(socket, &name.any, &size) != 0) return false;
  if (const std::string path = SocketPath(address); !path.empty()) {
    const absl::string_view found(
        name.local.sun_path,
        std::min<size_t>(size - sizeof(sa_family_t), sizeof(name.local.sun_path)));
    return name.any.sa_family == AF_UNIX &&
           absl::StripSuffix(found, absl::string_view("\0", 1)) == path;
  }
  return (name.any.sa_family == AF_INET || name.any.sa_family == AF_INET6) &&
         absl::EndsWith(address, absl::StrCat(":", ntohs(name.v4.sin_port)));
}

}  // namespace

bool SocketIsInUse(const std::string& address) {
  if (!address.starts_with("unix:")) return false;
  sockaddr_un target = {.sun_family = AF_UNIX};
  SocketPath(address).copy(target.sun_path, sizeof(target.sun_path) - 1);
  const int probe = socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0);
  const bool free = connect(probe, reinterpret_cast<sockaddr*>(&target), sizeof(target)) != 0 &&
                    (errno == ENOENT || errno == ECONNREFUSED);
  close(probe);
  return !free;
}

void StallCutter::Check(absl::Time now) {
  if (now >= next_search_) {
    next_search_ = now + kSearchPeriod;
    for (const auto& [socket, backlog] : Blocked()) suspects_.try_emplace(socket, backlog, now);
  }
  std::erase_if(suspects_, [&](const auto& suspect) {
    const auto& [backlog, since] = suspect.second;
    if (BacklogOf(suspect.first) != backlog) return true;
    if (now - since < timeout_) return false;
    Log(Level::kInfo, "cutting a connection that has stopped reading");
    shutdown(suspect.first, SHUT_RDWR);
    return true;
  });
}

void StallCutter::CutBlocked() const {
  for (const auto& [socket, backlog] : Blocked()) shutdown(socket, SHUT_RDWR);
}

StallCutter::Backlog StallCutter::BacklogOf(int socket) {
  Backlog backlog;
  struct stat status = {};
  if (fstat(socket, &status) != 0 || !S_ISSOCK(status.st_mode) ||
      ioctl(socket, SIOCOUTQ, &backlog.unsent) != 0)
    return {};
  backlog.inode = status.st_ino;
  tcp_info info = {};
  socklen_t size = sizeof(info);
  if (getsockopt(socket, IPPROTO_TCP, TCP_INFO, &info, &size) == 0)
    backlog.acknowledged = info.tcpi_bytes_acked;
  return backlog;
}

std::map<int, StallCutter::Backlog> StallCutter::Blocked() const {
  std::map<int, Backlog> blocked;
  std::error_code error;
  for (std::filesystem::directory_iterator each("/proc/self/fd", error), end; !error && each != end;
       each.increment(error)) {
    int socket = 0;
    if (!absl::SimpleAtoi(each->path().filename().string(), &socket)) continue;
    const Backlog backlog = BacklogOf(socket);
    if (backlog.unsent > 0 && WasAcceptedOn(socket, address_)) blocked[socket] = backlog;
  }
  return blocked;
}

}  // namespace cans::server
