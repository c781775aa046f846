#include "server/security.h"

#include <arpa/inet.h>
#include <grpcpp/security/server_credentials.h>
#include <openssl/crypto.h>
#include <openssl/sha.h>

#include "absl/strings/match.h"
#include "absl/time/clock.h"
#include "proto/text_file.h"

namespace cans::server {
namespace {

bool IsLocal(const std::string& address) {
  if (address.empty() || address.starts_with("unix:") || address.starts_with("unix-abstract:"))
    return true;
  const std::string host = address.substr(0, address.rfind(':'));
  in_addr ip = {};
  return host == "localhost" || host == "[::1]" ||
         (inet_pton(AF_INET, host.c_str(), &ip) == 1 && ntohl(ip.s_addr) >> 24 == IN_LOOPBACKNET);
}

}  // namespace

absl::StatusOr<std::unique_ptr<Security>> Security::Load(const Options& options) {
  std::unique_ptr<Security> security(new Security(options));
  CANS_ASSIGN_OR_RETURN(security->secrets_, security->Read());
  if (security->secrets_->tls != nullptr) {
    if (security->IsOpenToANetwork() && !options.insecure) {
      return Invalid("listening on ", options.listen,
                     " would serve anyone who can reach it; give --token-file or "
                     "--tls-client-ca, or --insecure");
    }
    security->credentials_ =
        TlsCredentials([self = security.get()] { return self->secrets()->tls; });
  } else if (IsLocal(options.listen) || options.insecure) {
    security->credentials_ = grpc::InsecureServerCredentials();
  } else {
    return Invalid("listening on ", options.listen,
                   " reaches beyond loopback; give --tls-cert and --tls-key with --token-file or "
                   "--tls-client-ca, or --insecure");
  }
  return security;
}

absl::Status Security::Reload() {
  CANS_ASSIGN_OR_RETURN(std::shared_ptr<const Secrets> next, Read());
  if (next->tls != nullptr && next->tls->expiry < absl::Now() &&
      next->tls->chain != secrets()->tls->chain) {
    return Invalid(options_.tls_cert, " has expired");
  }
  if (next->tls != nullptr && next->tls->client_authorities != secrets()->tls->client_authorities)
    authorities_changed_ = true;
  const std::lock_guard lock(mutex_);
  secrets_ = std::move(next);
  return absl::OkStatus();
}

std::string Security::Describe() const {
  const bool mutual = !options_.tls_client_ca.empty();
  const char* transport = options_.tls_cert.empty() ? "no TLS" : (mutual ? "mutual TLS" : "TLS");
  return absl::StrCat(transport, options_.token_file.empty() ? ", no tokens" : ", tokens");
}

bool Security::IsOpenToANetwork() const {
  return !IsLocal(options_.listen) && options_.token_file.empty() && options_.tls_client_ca.empty();
}

std::optional<absl::Time> Security::CertificateExpiry() const {
  const std::shared_ptr<const TlsFiles> tls = secrets()->tls;
  return tls == nullptr ? std::nullopt : std::optional(tls->expiry);
}

absl::Status Security::Authenticate(Proofs& proofs) const {
  const std::shared_ptr<const Secrets> current = secrets();
  if (proofs.accepted_by == current) return absl::OkStatus();
  // A connection outlives its handshake. A client that is told this connects anew.
  if (authorities_changed_ && !current->tls->Trusts(proofs.certificates()))
    return absl::UnavailableError("the client's certificate is no longer trusted");
  if (!options_.token_file.empty())
    CANS_RETURN_IF_ERROR(CheckToken(proofs.authorization, *current));
  proofs.accepted_by = current;
  return absl::OkStatus();
}

absl::Status Security::CheckToken(absl::string_view authorization, const Secrets& secrets) {
  constexpr absl::string_view kScheme = "Bearer ";
  if (!absl::StartsWithIgnoreCase(authorization, kScheme))
    return absl::UnauthenticatedError("this server needs a bearer token");
  const Digest offered = Hash(authorization.substr(kScheme.size()));
  bool known = false;
  for (const Digest& digest : secrets.tokens)
    known |= CRYPTO_memcmp(digest.data(), offered.data(), digest.size()) == 0;
  return known ? absl::OkStatus() : absl::UnauthenticatedError("the bearer token is wrong");
}

Security::Digest Security::Hash(absl::string_view text) {
  Digest digest;
  SHA256(reinterpret_cast<const unsigned char*>(text.data()), text.size(), digest.data());
  return digest;
}

absl::StatusOr<std::shared_ptr<const Security::Secrets>> Security::Read() const {
  auto secrets = std::make_shared<Secrets>();
  if (!(options_.tls_cert + options_.tls_key + options_.tls_client_ca).empty()) {
    CANS_ASSIGN_OR_RETURN(TlsFiles files, TlsFiles::Load(options_));
    secrets->tls = std::make_shared<TlsFiles>(std::move(files));
  }
  if (!options_.token_file.empty()) {
    CANS_ASSIGN_OR_RETURN(const std::vector<std::string> tokens,
                          ReadTokenFile(options_.token_file));
    for (const std::string& token : tokens) secrets->tokens.push_back(Hash(token));
  }
  return secrets;
}

std::shared_ptr<const Security::Secrets> Security::secrets() const {
  const std::lock_guard lock(mutex_);
  return secrets_;
}

}  // namespace cans::server
