#include "client/cpp/credentials.h"

#include <openssl/err.h>
#include <openssl/pem.h>

#include <filesystem>

#include "proto/pem.h"
#include "proto/text_file.h"

namespace cans::client {
namespace {

using pem::Bio;
using pem::Certificate;
using pem::NoPassword;
using pem::Reading;

Certificate Next(const Bio& input) {
  return {PEM_read_bio_X509_AUX(input.get(), nullptr, NoPassword, nullptr), X509_free};
}

// OpenSSL ends a chain only at a root, unless a link is marked as trusted. Recent versions of gRPC
// accept any link, and the mark makes the older ones do so.
std::string MarkedAsTrusted(const std::string& pem) {
  const Bio input = Reading(pem);
  const Bio output(BIO_new(BIO_s_mem()), BIO_free);
  while (const Certificate each = Next(input)) {
    if (X509_trusted(each.get()) == 0)
      X509_add1_trust_object(each.get(), OBJ_nid2obj(NID_server_auth));
    PEM_write_bio_X509_AUX(output.get(), each.get());
  }
  ERR_clear_error();
  std::string marked(BIO_ctrl_pending(output.get()), '\0');
  BIO_read(output.get(), marked.data(), static_cast<int>(marked.size()));
  return marked;
}

absl::Status CheckPems(const TlsOptions& tls, const Credentials& read) {
  if (!tls.ca_file.empty() && MarkedAsTrusted(read.authorities).empty())
    return Invalid(tls.ca_file, " is not a PEM file");
  if (tls.cert_file.empty()) return absl::OkStatus();
  const Certificate own = Next(Reading(read.chain));
  ERR_clear_error();
  if (!own) return Invalid(tls.cert_file, " is not a PEM file");
  return pem::IsKeyOf(own, read.key)
             ? absl::OkStatus()
             : Invalid(tls.key_file, " is not the unencrypted PEM key of ", tls.cert_file);
}

bool CanReadAgain(const std::string& path) {
  std::error_code ignored;
  return std::filesystem::is_regular_file(path, ignored);
}

absl::StatusOr<Credentials> WithPems(Credentials result, const TlsOptions& tls, bool again) {
  for (const auto& [path, pem] : {std::pair{&tls.ca_file, &result.authorities},
                                  {&tls.cert_file, &result.chain},
                                  {&tls.key_file, &result.key}}) {
    if (path->empty() || (again && !CanReadAgain(*path))) continue;
    CANS_ASSIGN_OR_RETURN(*pem, ReadTextFile(*path));
  }
  CANS_RETURN_IF_ERROR(CheckPems(tls, result));
  return result;
}

}  // namespace

absl::StatusOr<Credentials> Credentials::Read(const ClientOptions& options) {
  if (!IsPrintable(options.token)) return Invalid("a token must be printable ASCII without spaces");
  Credentials result{options.token};
  if (!options.token_file.empty()) {
    if (!options.token.empty()) return Invalid("give a token or a token file, not both");
    CANS_ASSIGN_OR_RETURN(const std::vector<std::string> tokens, ReadTokenFile(options.token_file));
    result.token = tokens.front();
  }
  if (!options.tls) return result;
  if (options.tls->cert_file.empty() != options.tls->key_file.empty())
    return Invalid("mutual TLS needs both a certificate and its key");
  return WithPems(result, *options.tls, false);
}

Credentials Credentials::WithNewToken(const ClientOptions& options) const {
  Credentials result = *this;
  if (!CanReadAgain(options.token_file)) return result;
  if (const auto tokens = ReadTokenFile(options.token_file); tokens.ok())
    result.token = tokens->front();
  return result;
}

Credentials Credentials::WithNewPems(const ClientOptions& options) const {
  return options.tls ? WithPems(*this, *options.tls, true).value_or(*this) : *this;
}

std::shared_ptr<grpc::ChannelCredentials> Credentials::ForChannels(
    const ClientOptions& options) const {
  if (!options.tls) return grpc::InsecureChannelCredentials();
  return grpc::SslCredentials({MarkedAsTrusted(authorities), key, chain});
}

}  // namespace cans::client
