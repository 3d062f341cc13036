#include "base/files.hpp"
#include "base/text.hpp"
#include "base/web_url.hpp"
#include "policy/jwt.hpp"
#include "policy/key_set.hpp"
#include "policy/sections.hpp"

namespace rlbpf {
namespace {

constexpr Nanos kMostLeeway = 5 * kMinute;
constexpr Nanos kUsualKeyRefresh = 5 * kMinute;

std::vector<std::string> read_texts(const Value& list) {
  std::vector<std::string> texts;
  for (const Value& item : list.items()) {
    if (auto text = item.text(); text && !text->empty()) texts.push_back(std::move(*text));
  }
  return texts;
}

bool has_text(const Value& value) { return !value.text().value_or("").empty(); }

std::string read_ca_file(const Value& name, Inputs& inputs) {
  std::string path = read_location(name, inputs);
  if (path.empty() || !inputs.reads_host()) return path;
  const auto text = read_file(path, 16 << 20);
  if (!text) name.error(text.error());
  if (text && !text->contains("CERTIFICATE-----"))
    name.error(fmt::format("{} holds no PEM certificate", path));
  return path;
}

std::shared_ptr<KeySet> read_key_set(const Value& jwt, Inputs& inputs) {
  if (const Value name = jwt["jwks_file"]; has_text(name)) {
    auto keys =
        std::make_shared<KeySet>(Feed::Source{.field = "jwks_file", .location = read_location(name, inputs)});
    check_feed_file(*keys, name, inputs);
    return keys;
  }
  const auto url = jwt["jwks_url"].parsed(WebUrl::parse);
  if (url && !url->server.tls && jwt["jwks_ca_file"])
    jwt["jwks_ca_file"].warning("has no effect without https");
  const Nanos period = jwt["jwks_refresh"].parsed(parse_duration).value_or(kUsualKeyRefresh);
  if (period < kSecond || period > 24 * 60 * kMinute) jwt["jwks_refresh"].error("must be from 1s to 24h");
  return std::make_shared<KeySet>(Feed::Source{.field = "jwks_url",
                                               .location = jwt["jwks_url"].text().value_or(""),
                                               .ca_file = read_ca_file(jwt["jwks_ca_file"], inputs),
                                               .period = period});
}

std::optional<VerificationKey> read_verification_key(const Value& jwt, Inputs& inputs) {
  const std::string secret = jwt["hmac_secret"].text().value_or("");
  const std::string path = jwt["public_key_file"].text().value_or("");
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
                    "header_name", "leeway", "status", "allow_preflight", "jwks_url", "jwks_file",
                    "jwks_ca_file", "jwks_refresh"});
  auto verifier = std::make_shared<JwtVerifier>();
  const int single_keys = has_text(jwt["hmac_secret"]) + has_text(jwt["public_key_file"]);
  const int key_sets = has_text(jwt["jwks_url"]) + has_text(jwt["jwks_file"]);
  std::optional<VerificationKey> key;
  if (single_keys + key_sets != 1) {
    jwt.error("needs exactly one of hmac_secret, public_key_file, jwks_url and jwks_file");
  } else if (key_sets == 1) {
    verifier->key_set = read_key_set(jwt, inputs);
  } else {
    key = read_verification_key(jwt, inputs);
  }
  for (const char* name : {"jwks_ca_file", "jwks_refresh"}) {
    if (jwt[name] && !has_text(jwt["jwks_url"])) jwt[name].warning("has no effect without jwks_url");
  }
  if (key) verifier->key = *key;
  if (jwt["algorithms"].items().empty()) jwt["algorithms"].error("is required, such as [RS256]");
  for (const Value& item : jwt["algorithms"].items()) {
    const auto algorithm = item.required().parsed(SignatureAlgorithm::named);
    if (algorithm) verifier->algorithms.push_back(*algorithm);
    if (algorithm && verifier->key_set && (*algorithm)->family == SignatureAlgorithm::Family::hmac)
      item.error(
          fmt::format("{} needs hmac_secret, as a key set gives only public keys", (*algorithm)->name));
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
