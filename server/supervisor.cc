#include "server/supervisor.h"

#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

#include <cerrno>
#include <cstddef>
#include <cstdlib>
#include <cstring>

#include "server/log.h"

namespace cans::server {

void NotifySupervisor(const std::string& state) {
  const char* variable = std::getenv("NOTIFY_SOCKET");
  if (variable == nullptr || *variable == '\0') return;
  sockaddr_un address = {.sun_family = AF_UNIX};
  const size_t length = std::string(variable).copy(address.sun_path, sizeof(address.sun_path));
  if (*variable == '@') address.sun_path[0] = '\0';  // An abstract name.
  const int sender = socket(AF_UNIX, SOCK_DGRAM, 0);
  if (sendto(sender, state.data(), state.size(), 0, reinterpret_cast<sockaddr*>(&address),
             offsetof(sockaddr_un, sun_path) + length) < 0) {
    Log(Level::kWarning, "cannot notify the supervisor",
        {{"socket", variable}, {"cause", std::strerror(errno)}});
  }
  close(sender);
}

}  // namespace cans::server
