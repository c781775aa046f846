// Who may connect, and who may call.
#pragma once

#include <array>
#include <atomic>
#include <mutex>
#include <optional>
#include <vector>

#include "server/tls.h"

namespace cans::server {

// Holds the certificate and the tokens. Thread-safe.
class Security {
 public:
  // What the caller of one call has shown.
  struct Proofs {
    absl::string_view authorization;            // That metadata.
    std::function<std::string()> certificates;  // Its chain in PEM, with its own first.
    std::shared_ptr<const void> accepted_by;    // The secrets that it last passed.
  };

  // Beyond loopback it needs TLS, and a way to ask who calls, unless the options say insecure.
  static absl::StatusOr<std::unique_ptr<Security>> Load(const Options& options);

  // Reads the files again. If any is bad, or the new certificate has expired, nothing changes.
  absl::Status Reload();

  // They refer to this object, which must outlive the gRPC server.
  std::shared_ptr<grpc::ServerCredentials> credentials() const { return credentials_; }

  // What is in force, such as "TLS, tokens".
  std::string Describe() const;

  // Whether it listens beyond loopback, and asks callers for nothing.
  bool IsOpenToANetwork() const;

  // Nothing without TLS.
  std::optional<absl::Time> CertificateExpiry() const;

  // Its time does not depend on how near a guess is. Until the next reload, asking again is free.
  absl::Status Authenticate(Proofs& proofs) const;

 private:
  using Digest = std::array<unsigned char, 32>;
  struct Secrets {
    std::shared_ptr<const TlsFiles> tls;  // May be null.
    std::vector<Digest> tokens;           // Comparing digests hides the tokens' lengths too.
  };

  explicit Security(Options options) : options_(std::move(options)) {}

  static absl::Status CheckToken(absl::string_view authorization, const Secrets& secrets);
  static Digest Hash(absl::string_view text);
  absl::StatusOr<std::shared_ptr<const Secrets>> Read() const;
  std::shared_ptr<const Secrets> secrets() const;

  const Options options_;
  std::shared_ptr<grpc::ServerCredentials> credentials_;
  std::atomic<bool> authorities_changed_ = false;  // Until then, each handshake's check stands.
  mutable std::mutex mutex_;
  std::shared_ptr<const Secrets> secrets_;
};

}  // namespace cans::server
