// The lifetime of the gRPC library. Header only.
#pragma once

#include <grpc/grpc.h>

namespace cans::wire {

// Keeps gRPC initialized until the process ends. Otherwise destroying the last client or server
// shuts it down, and that waits up to ten seconds for a poller if a write has ever had to block.
inline void KeepGrpcRunning() { [[maybe_unused]] static const bool kHeld = (grpc_init(), true); }

}  // namespace cans::wire
