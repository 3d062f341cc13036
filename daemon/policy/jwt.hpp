#pragma once

#include <memory>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "base/clock.hpp"
#include "policy/signature.hpp"

namespace rlbpf {

// A token's claims that are text, numbers or booleans.
using Claims = std::vector<std::pair<std::string, std::string>>;

struct JwtVerifier {
  std::vector<const SignatureAlgorithm*> algorithms;
  VerificationKey key;
  std::string header_name = "Authorization";
  std::string issuer;
  std::vector<std::string> audiences;  // a token must name one, if there are any
  std::vector<std::string> required_claims;
  Nanos leeway = 0;

  // `credentials` is the header's value, with or without "Bearer ".
  static std::string_view token_in(std::string_view credentials);
  // Nothing means that it is not valid.
  std::optional<Claims> verify(std::string_view credentials, Nanos wall) const;
};

}  // namespace rlbpf
