#pragma once

#include <memory>
#include <span>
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

  static std::span<const SignatureAlgorithm> all();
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
  // From the parts of a JSON Web Key. Numbers are big-endian bytes.
  static Result<VerificationKey> of_rsa(std::string_view modulus, std::string_view exponent);
  static Result<VerificationKey> of_ec(const std::string& curve, std::string_view x, std::string_view y);
  static Result<VerificationKey> of_edwards(const std::string& curve, std::string_view x);

  bool fits(const SignatureAlgorithm& algorithm) const;
  // `algorithm` must fit. Safe from any thread.
  bool verifies(const SignatureAlgorithm& algorithm, std::string_view message,
                std::string_view signature) const;

 private:
  // Takes over `key`, which is null if it could not be made.
  static Result<VerificationKey> of_public(evp_pkey_st* key);

  std::string secret_;
  std::shared_ptr<evp_pkey_st> public_key_;
};

}  // namespace rlbpf
