#pragma once

#include <memory>
#include <nlohmann/json_fwd.hpp>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "base/clock.hpp"
#include "policy/signature.hpp"

namespace rlbpf {

class KeySet;

// What a valid token says. Empty where there is none.
class Claims {
 public:
  Claims() = default;
  explicit Claims(std::shared_ptr<const nlohmann::json> object) : object_(std::move(object)) {}

  // As text. "org.id" is the claim of that name, or else "id" within "org". A list gives each of its items.
  std::vector<std::string> values_of(std::string_view name) const;

 private:
  std::shared_ptr<const nlohmann::json> object_;
};

struct JwtVerifier {
  std::vector<const SignatureAlgorithm*> algorithms;
  VerificationKey key;
  std::shared_ptr<KeySet> key_set;  // instead of `key`
  std::string header_name = "Authorization";
  std::string issuer;
  std::vector<std::string> audiences;  // a token must name one, if there are any
  std::vector<std::string> required_claims;
  Nanos leeway = 0;
  int status = 403;  // for a missing or invalid token
  bool allow_preflight = false;

  // `credentials` is the header's value, with or without "Bearer ".
  static std::string_view token_in(std::string_view credentials);
  // Nothing means that it is not valid.
  std::optional<Claims> verify(std::string_view credentials, Nanos wall) const;
};

// Of the signatures that anyone can derive from `signature`, always the same one. It need not be valid.
std::string canonical_signature(std::string_view token, std::string signature);

}  // namespace rlbpf
