#include "server/security.h"

#include <arpa/inet.h>
#include <grpcpp/security/server_credentials.h>
#include <openssl/crypto.h>
#include <openssl/sha.h>
#include <openssl/ssl.h>

#include "absl/strings/match.h"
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

// gRPC would report any of these only as a failure to listen.
absl::Status CheckTlsFiles(const Options& options) {
  const std::unique_ptr<SSL_CTX, decltype(&SSL_CTX_free)> context(SSL_CTX_new(TLS_server_method()),
                                                                  SSL_CTX_free);
  SSL_CTX_set_default_passwd_cb(context.get(), [](char*, int, int, void*) { return 0; });
  if (SSL_CTX_use_certificate_chain_file(context.get(), options.tls_cert.c_str()) != 1) {
    return Invalid(options.tls_cert, " is not a PEM certificate");
  }
  if (SSL_CTX_use_PrivateKey_file(context.get(), options.tls_key.c_str(), SSL_FILETYPE_PEM) != 1 ||
      SSL_CTX_check_private_key(context.get()) != 1) {
    return Invalid(options.tls_key, " is not the unencrypted PEM key of ", options.tls_cert);
  }
  if (!options.tls_client_ca.empty() &&
      SSL_CTX_load_verify_locations(context.get(), options.tls_client_ca.c_str(), nullptr) != 1) {
    return Invalid(options.tls_client_ca, " is not a PEM certificate");
  }
  return absl::OkStatus();
}

}  // namespace

absl::StatusOr<std::shared_ptr<grpc::ServerCredentials>> MakeCredentials(const Options& options) {
  if (options.tls_cert.empty() && options.tls_key.empty() && options.tls_client_ca.empty()) {
    if (IsLocal(options.listen) || options.insecure) return grpc::InsecureServerCredentials();
    return Invalid("listening on ", options.listen,
                   " reaches beyond loopback; give --tls-cert and --tls-key, or --insecure");
  }
  if (options.tls_cert.empty() || options.tls_key.empty())
    return Invalid("TLS needs both --tls-cert and --tls-key");
  grpc::SslServerCredentialsOptions ssl;
  auto& pair = ssl.pem_key_cert_pairs.emplace_back();
  CANS_ASSIGN_OR_RETURN(pair.cert_chain, ReadTextFile(options.tls_cert));
  CANS_ASSIGN_OR_RETURN(pair.private_key, ReadTextFile(options.tls_key));
  if (!options.tls_client_ca.empty()) {
    CANS_ASSIGN_OR_RETURN(ssl.pem_root_certs, ReadTextFile(options.tls_client_ca));
    ssl.client_certificate_request = GRPC_SSL_REQUEST_AND_REQUIRE_CLIENT_CERTIFICATE_AND_VERIFY;
  }
  CANS_RETURN_IF_ERROR(CheckTlsFiles(options));
  return grpc::SslServerCredentials(ssl);
}

absl::StatusOr<TokenChecker> TokenChecker::Load(const std::string& path) {
  TokenChecker checker;
  if (path.empty()) return checker;
  CANS_ASSIGN_OR_RETURN(const std::vector<std::string> tokens, ReadTokenFile(path));
  for (const std::string& token : tokens) checker.digests_.push_back(Hash(token));
  return checker;
}

absl::Status TokenChecker::Check(absl::string_view authorization) const {
  if (digests_.empty()) return absl::OkStatus();
  constexpr absl::string_view kScheme = "Bearer ";
  if (!absl::StartsWithIgnoreCase(authorization, kScheme))
    return absl::UnauthenticatedError("this server needs a bearer token");
  const Digest offered = Hash(authorization.substr(kScheme.size()));
  bool known = false;
  for (const Digest& digest : digests_)
    known |= CRYPTO_memcmp(digest.data(), offered.data(), digest.size()) == 0;
  return known ? absl::OkStatus() : absl::UnauthenticatedError("the bearer token is wrong");
}

TokenChecker::Digest TokenChecker::Hash(absl::string_view text) {
  Digest digest;
  SHA256(reinterpret_cast<const unsigned char*>(text.data()), text.size(), digest.data());
  return digest;
}

}  // namespace cans::server
