#include "server/tls.h"

#include <grpc/grpc_security.h>
#include <openssl/err.h>
#include <openssl/pem.h>

#include <mutex>

#include "proto/grpc_versions.h"
#include "proto/pem.h"
#include "proto/text_file.h"

namespace cans::server {
namespace {

using pem::Bio;
using pem::Certificate;
using pem::NoPassword;
using pem::Reading;

absl::StatusOr<std::vector<Certificate>> ParseCertificates(const std::string& path,
                                                           const std::string& pem) {
  std::vector<Certificate> certificates;
  const Bio input = Reading(pem);
  while (X509* each = PEM_read_bio_X509(input.get(), nullptr, NoPassword, nullptr)) {
    certificates.emplace_back(each, X509_free);
  }
  const bool whole = ERR_GET_REASON(ERR_peek_last_error()) == PEM_R_NO_START_LINE;
  ERR_clear_error();
  if (certificates.empty() || !whole) return Invalid(path, " is not a PEM certificate");
  return certificates;
}

// gRPC's C++ credentials are fixed once made. Its C interface can ask before each handshake.
class ReloadingCredentials final : public wire::OwnServerCredentials {
 public:
  explicit ReloadingCredentials(std::function<std::shared_ptr<const TlsFiles>()> current)
      : current_(std::move(current)) {}

  void SetAuthMetadataProcessor(
      const std::shared_ptr<grpc::AuthMetadataProcessor>& /*processor*/) override {}

 private:
  int AddPortToServer(const std::string& address, grpc_server* server) override {
    const auto clients = current_()->client_authorities.empty()
                             ? GRPC_SSL_DONT_REQUEST_CLIENT_CERTIFICATE
                             : GRPC_SSL_REQUEST_AND_REQUIRE_CLIENT_CERTIFICATE_AND_VERIFY;
    grpc_server_credentials* credentials = grpc_ssl_server_credentials_create_with_options(
        grpc_ssl_server_credentials_create_options_using_config_fetcher(clients, Fetch, this));
    const int port = grpc_server_add_http2_port(server, address.c_str(), credentials);
    grpc_server_credentials_release(credentials);
    return port;
  }

  static grpc_ssl_certificate_config_reload_status Fetch(
      void* self, grpc_ssl_server_certificate_config** config) {
    auto& credentials = *static_cast<ReloadingCredentials*>(self);
    const std::lock_guard lock(credentials.mutex_);
    const std::shared_ptr<const TlsFiles> files = credentials.current_();
    if (std::exchange(credentials.served_, files) == files)
      return GRPC_SSL_CERTIFICATE_CONFIG_RELOAD_UNCHANGED;
    const grpc_ssl_pem_key_cert_pair pair{files->key.c_str(), files->chain.c_str()};
    const std::string& authorities = files->client_authorities;
    // gRPC wants roots even when it asks clients for no certificate.
    *config = grpc_ssl_server_certificate_config_create(
        authorities.empty() ? pair.cert_chain : authorities.c_str(), &pair, 1);
    return GRPC_SSL_CERTIFICATE_CONFIG_RELOAD_NEW;
  }

  const std::function<std::shared_ptr<const TlsFiles>()> current_;
  std::mutex mutex_;
  std::shared_ptr<const TlsFiles> served_;
};

}  // namespace

absl::StatusOr<TlsFiles> TlsFiles::Load(const Options& options) {
  if (options.tls_cert.empty() || options.tls_key.empty())
    return Invalid("TLS needs both --tls-cert and --tls-key");
  TlsFiles files{.expiry = absl::InfiniteFuture()};
  CANS_ASSIGN_OR_RETURN(files.chain, ReadTextFile(options.tls_cert));
  CANS_ASSIGN_OR_RETURN(files.key, ReadTextFile(options.tls_key));
  CANS_ASSIGN_OR_RETURN(const auto chain, ParseCertificates(options.tls_cert, files.chain));
  for (const Certificate& certificate : chain) {
    std::tm end = {};
    ASN1_TIME_to_tm(X509_get0_notAfter(certificate.get()), &end);
    files.expiry = std::min(files.expiry, absl::FromTM(end, absl::UTCTimeZone()));
  }
  if (!pem::IsKeyOf(chain.front(), files.key))
    return Invalid(options.tls_key, " is not the unencrypted PEM key of ", options.tls_cert);
  if (!options.tls_client_ca.empty()) {
    CANS_ASSIGN_OR_RETURN(files.client_authorities, ReadTextFile(options.tls_client_ca));
    CANS_RETURN_IF_ERROR(
        ParseCertificates(options.tls_client_ca, files.client_authorities).status());
  }
  return files;
}

bool TlsFiles::Trusts(const std::string& client_chain) const {
  const auto shown = ParseCertificates("", client_chain);
  const auto roots = ParseCertificates("", client_authorities);
  const auto free_list = [](STACK_OF(X509) * list) { sk_X509_free(list); };
  const std::unique_ptr<STACK_OF(X509), decltype(free_list)> links(sk_X509_new_null());
  const std::unique_ptr<X509_STORE, decltype(&X509_STORE_free)> store(X509_STORE_new(),
                                                                      X509_STORE_free);
  const std::unique_ptr<X509_STORE_CTX, decltype(&X509_STORE_CTX_free)> check(X509_STORE_CTX_new(),
                                                                              X509_STORE_CTX_free);
  if (!shown.ok() || !roots.ok() || !links || !store || !check) return false;
  for (const Certificate& each : *shown) sk_X509_push(links.get(), each.get());
  for (const Certificate& each : *roots) X509_STORE_add_cert(store.get(), each.get());
  X509_STORE_set_flags(store.get(), X509_V_FLAG_PARTIAL_CHAIN);
  const bool trusted =
      X509_STORE_CTX_init(check.get(), store.get(), shown->front().get(), links.get()) == 1 &&
      X509_verify_cert(check.get()) == 1;
  ERR_clear_error();
  return trusted;
}

std::shared_ptr<grpc::ServerCredentials> TlsCredentials(
    std::function<std::shared_ptr<const TlsFiles>()> current) {
  return std::make_shared<ReloadingCredentials>(std::move(current));
}

}  // namespace cans::server
