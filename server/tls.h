// The server's certificate, which can be replaced while it runs.
#pragma once

#include <functional>
#include <memory>
#include <string>

#include "absl/status/statusor.h"
#include "server/options.h"

namespace grpc {
class ServerCredentials;
}

namespace cans::server {

// PEM files that have been checked, since gRPC would report a bad one only as a failure to listen.
struct TlsFiles {
  static absl::StatusOr<TlsFiles> Load(const Options& options);

  // Whether the client authorities vouch for a chain in PEM, which has the client's own first.
  bool Trusts(const std::string& client_chain) const;

  std::string chain, key;
  std::string client_authorities;  // Empty: clients need no certificate.
  absl::Time expiry;               // The earliest in the chain.
};

// Each handshake uses what `current` then returns, which must agree with the first on whether
// clients need a certificate. The credentials must outlive the gRPC server.
std::shared_ptr<grpc::ServerCredentials> TlsCredentials(
    std::function<std::shared_ptr<const TlsFiles>()> current);

}  // namespace cans::server
