// What both ends need to read PEM text with OpenSSL. Header only.
#pragma once

#include <openssl/err.h>
#include <openssl/pem.h>

#include <memory>
#include <string>

namespace cans::pem {

using Bio = std::unique_ptr<BIO, decltype(&BIO_free)>;
using Certificate = std::unique_ptr<X509, decltype(&X509_free)>;

// The text must outlive the result.
inline Bio Reading(const std::string& text) {
  return {BIO_new_mem_buf(text.data(), static_cast<int>(text.size())), BIO_free};
}

inline int NoPassword(char* /*buffer*/, int /*size*/, int /*writing*/, void* /*data*/) { return 0; }

// False for a key that is encrypted, too.
inline bool IsKeyOf(const Certificate& certificate, const std::string& text) {
  const std::unique_ptr<EVP_PKEY, decltype(&EVP_PKEY_free)> key(
      PEM_read_bio_PrivateKey(Reading(text).get(), nullptr, NoPassword, nullptr), EVP_PKEY_free);
  const bool matches = key != nullptr && X509_check_private_key(certificate.get(), key.get()) == 1;
  ERR_clear_error();
  return matches;
}

}  // namespace cans::pem
