// Tells systemd how the server is doing, by the protocol of sd_notify(3).
#pragma once

#include <string>

namespace cans::server {

// Sends lines such as READY=1. Does nothing unless NOTIFY_SOCKET is set.
void NotifySupervisor(const std::string& state);

}  // namespace cans::server
