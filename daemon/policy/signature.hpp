#pragma once

#include <memory>
#include <string>
#include <string_view>

#include "base/result.hpp"

struct evp_pkey_st;

// JSON Web Signatures, by OpenSSL.
namespace rlbpf {

struct SignatureAlgorithm {
  enum class Family { hmac, rsa, rsa_pss, ecdsa, eddsa };

  const char* name;
  Family family;
  const char* digest;
  const char* curve = nullptr;

  static Result<const SignatureAlgorithm*> named(std::string_view name);
};

// If (r, s) is a valid ECDSA signature, so is (r, n - s). Gives the one with the lower s, and any other
// signature as it is.
std::string with_low_s(const SignatureAlgorithm& algorithm, std::string signature);

class VerificationKey {
 public:
  static VerificationKey of_secret(std::string secret);
  // A public key or a certificate.
  static Result<VerificationKey> of_pem(std::string_view pem);

  bool fits(const SignatureAlgorithm& algorithm) const;
  // `algorithm` must fit. Safe from any thread.
  bool verifies(const SignatureAlgorithm& algorithm, std::string_view message,
                std::string_view signature) const;

 private:
  std::string secret_;
  std::shared_ptr<evp_pkey_st> public_key_;
};

}  // namespace rlbpf
