// Who may connect, and who may call.
#pragma once

#include <array>
#include <memory>
#include <vector>

#include "absl/status/statusor.h"
#include "server/options.h"

namespace grpc {
class ServerCredentials;
}

namespace cans::server {

// Refuses to listen beyond loopback without TLS, unless the options say insecure.
absl::StatusOr<std::shared_ptr<grpc::ServerCredentials>> MakeCredentials(const Options& options);

// Immutable.
class TokenChecker {
 public:
  // With an empty path, every caller is let in.
  static absl::StatusOr<TokenChecker> Load(const std::string& path);

  // Takes the "authorization" metadata. Its time does not depend on how near a guess is.
  absl::Status Check(absl::string_view authorization) const;

 private:
  using Digest = std::array<unsigned char, 32>;

  static Digest Hash(absl::string_view text);

  std::vector<Digest> digests_;  // Comparing digests hides the tokens' lengths too.
};

}  // namespace cans::server
