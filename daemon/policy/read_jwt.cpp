#include "base/text.hpp"
#include "policy/jwt.hpp"
#include "policy/sections.hpp"

namespace rlbpf {
namespace {

constexpr Nanos kMostLeeway = 5 * kMinute;

std::vector<std::string> read_texts(const Value& list) {
  std::vector<std::string> texts;
  for (const Value& item : list.items()) {
    if (auto text = item.text(); text && !text->empty()) texts.push_back(std::move(*text));
  }
  return texts;
}

std::optional<VerificationKey> read_verification_key(const Value& jwt, Inputs& inputs) {
  const std::string secret = jwt["hmac_secret"].text().value_or("");
  const std::string path = jwt["public_key_file"].text().value_or("");
  if (secret.empty() == path.empty()) {
    jwt.error("needs exactly one of hmac_secret and public_key_file");
    return std::nullopt;
  }
  if (path.empty()) return VerificationKey::of_secret(secret);
  return jwt["public_key_file"].parsed([&](std::string_view) -> Result<VerificationKey> {
    const auto file = inputs.file(path, jwt.position().file);
    RLBPF_CHECK(file);
    return VerificationKey::of_pem(file->second);
  });
}

}  // namespace

std::shared_ptr<const JwtVerifier> read_jwt(const Value& jwt, Inputs& inputs) {
  jwt.allow_fields({"algorithms", "hmac_secret", "public_key_file", "issuer", "audience", "required_claims",
                    "header_name", "leeway", "status", "allow_preflight"});
  auto verifier = std::make_shared<JwtVerifier>();
  const std::optional<VerificationKey> key = read_verification_key(jwt, inputs);
  if (key) verifier->key = *key;
  if (jwt["algorithms"].items().empty()) jwt["algorithms"].error("is required, such as [RS256]");
  for (const Value& item : jwt["algorithms"].items()) {
    const auto algorithm = item.required().parsed(SignatureAlgorithm::named);
    if (algorithm) verifier->algorithms.push_back(*algorithm);
    if (algorithm && key && !key->fits(**algorithm)) {
      item.error(
          fmt::format("the key does not fit {}: HS needs hmac_secret, RS and PS an RSA key, and ES a key on "
                      "its own curve",
                      (*algorithm)->name));
    }
  }
  if (jwt["header_name"]) verifier->header_name = read_header_name(jwt["header_name"]);
  verifier->issuer = jwt["issuer"].text().value_or("");
  verifier->audiences = read_texts(jwt["audience"]);
  verifier->required_claims = read_texts(jwt["required_claims"]);
  verifier->leeway = jwt["leeway"].text() == "0" ? 0 : jwt["leeway"].parsed(parse_duration).value_or(0);
  if (verifier->leeway > kMostLeeway) jwt["leeway"].error("must be at most 5m");
  verifier->status = static_cast<int>(jwt["status"].count(400, 499).value_or(verifier->status));
  verifier->allow_preflight = jwt["allow_preflight"].boolean().value_or(false);
  return verifier;
}

}  // namespace rlbpf
