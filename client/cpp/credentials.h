// A client's token and TLS files.
#pragma once

#include <grpcpp/security/credentials.h>

#include "cans/client.h"

namespace cans::client {

// What the files held at one moment. They are read again only when a server has refused that, so a
// file may change before the servers have learned of its new contents.
struct Credentials {
  static absl::StatusOr<Credentials> Read(const ClientOptions& options);

  // A file that is missing or half written, or that was a pipe, changes nothing.
  Credentials WithNewToken(const ClientOptions& options) const;
  Credentials WithNewPems(const ClientOptions& options) const;

  std::shared_ptr<grpc::ChannelCredentials> ForChannels(const ClientOptions& options) const;

  bool operator==(const Credentials&) const = default;

  std::string token;
  std::string authorities, chain, key;
};

}  // namespace cans::client
