// The lifetime of the gRPC library. Header only.
#pragma once

#include <grpc/grpc.h>
#include <openssl/crypto.h>

namespace cans::wire {

// Keeps gRPC initialized until the process ends. Otherwise destroying the last client or server
// shuts it down, and that waits up to ten seconds for a poller if a write has ever had to block.
// Its threads then outlive main, so OpenSSL must not free its state at exit either.
inline void KeepGrpcRunning() {
  [[maybe_unused]] static const bool kHeld = [] {
    OPENSSL_init_crypto(OPENSSL_INIT_NO_ATEXIT, nullptr);
    grpc_init();
    return true;
  }();
}

}  // namespace cans::wire
