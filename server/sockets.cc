#include "server/sockets.h"

#include <fcntl.h>
#include <netinet/in.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

#include <cerrno>

#include "absl/strings/match.h"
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
  const int probe = socket(AF_UNIX, SOCK_STREAM, 0);
  fcntl(probe, F_SETFL, O_NONBLOCK);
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
  struct stat status = {};
  if (fstat(socket, &status) != 0 || !S_ISSOCK(status.st_mode)) return {};
  return {status.st_ino, system::SendQueueOf(socket).value_or(system::SendQueue{})};
}

std::map<int, StallCutter::Backlog> StallCutter::Blocked() const {
  std::map<int, Backlog> blocked;
  for (const int socket : system::OpenDescriptors()) {
    const Backlog backlog = BacklogOf(socket);
    if (backlog.queue.unsent > 0 && WasAcceptedOn(socket, address_)) blocked[socket] = backlog;
  }
  return blocked;
}

}  // namespace cans::server
