// What the server must do to its sockets behind gRPC's back.
#pragma once

#include <cstdint>
#include <map>
#include <string>

#include "absl/time/time.h"
#include "core/base/system.h"

namespace cans::server {

// Whether a unix: address may have a live server, even another user's. gRPC would delete that
// server's socket file, and take its place without a word.
bool SocketIsInUse(const std::string& address);

// Cuts the connections whose peers have stopped reading.
//
// While a write is stuck in a full socket, gRPC holds its buffers, and neither a cancellation, a
// keepalive nor a shutdown ends the call. It does not give out its descriptors, so they are found
// among the process's own, by the address that they were accepted on. For one thread at a time.
class StallCutter {
 public:
  // `address` is HOST:PORT, with the real port, or unix:PATH.
  StallCutter(std::string address, absl::Duration timeout)
      : address_(std::move(address)), timeout_(timeout) {}

  // Cuts those whose unsent data has not moved for the timeout. Call it every few tens of
  // milliseconds, so that a live reader cannot look the same each time.
  void Check(absl::Time now);

  // Cuts all that have unsent data.
  void CutBlocked() const;

 private:
  struct Backlog {
    uint64_t inode = 0;
    system::SendQueue queue;

    bool operator==(const Backlog&) const = default;
  };

  static Backlog BacklogOf(int socket);
  std::map<int, Backlog> Blocked() const;

  const std::string address_;
  const absl::Duration timeout_;
  absl::Time next_search_ = absl::InfinitePast();
  std::map<int, std::pair<Backlog, absl::Time>> suspects_;  // By descriptor, and since when.
};

}  // namespace cans::server
