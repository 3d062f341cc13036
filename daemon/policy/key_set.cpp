#include "policy/key_set.hpp"

#include <absl/strings/escaping.h>
#include <sys/stat.h>

#include <algorithm>
#include <nlohmann/json.hpp>

#include "base/files.hpp"

namespace rlbpf {
namespace {

// A token without a `kid` could otherwise cost one verification for each key of a large set.
constexpr int kMostKeysTried = 4;

std::string jwk_text(const nlohmann::json& jwk, const char* name) {
  const auto found = jwk.find(name);
  return found != jwk.end() && found->is_string() ? found->get<std::string>() : "";
}

// Empty if it is malformed. Some providers pad, or use the other alphabet.
std::string jwk_bytes(const nlohmann::json& jwk, const char* name) {
  const std::string text = jwk_text(jwk, name);
  std::string bytes;
  return absl::WebSafeBase64Unescape(text, &bytes) || absl::Base64Unescape(text, &bytes) ? bytes : "";
}

bool is_for_verifying(const nlohmann::json& jwk) {
  const auto operations = jwk.find("key_ops");
  return (!jwk.contains("use") || jwk_text(jwk, "use") == "sig") &&
         (operations == jwk.end() ||
          std::find(operations->begin(), operations->end(), "verify") != operations->end());
}

Result<VerificationKey> public_key_of_jwk(const nlohmann::json& jwk) {
  if (!is_for_verifying(jwk)) return fail("it is not for verifying signatures");
  // Whoever can read the set could sign with it.
  if (jwk.contains("d")) return fail("it is a private key");
  const std::string type = jwk_text(jwk, "kty");
  if (type == "RSA") return VerificationKey::of_rsa(jwk_bytes(jwk, "n"), jwk_bytes(jwk, "e"));
  if (type == "EC")
    return VerificationKey::of_ec(jwk_text(jwk, "crv"), jwk_bytes(jwk, "x"), jwk_bytes(jwk, "y"));
  if (type == "OKP") return VerificationKey::of_edwards(jwk_text(jwk, "crv"), jwk_bytes(jwk, "x"));
  return fail("its kty is not RSA, EC or OKP");
}

}  // namespace

Result<> KeySet::load_file() {
  const std::string& path = source().location;
  // Opening a pipe would wait for its writer.
  if (struct stat status{}; stat(path.c_str(), &status) == 0 && !S_ISREG(status.st_mode))
    return fail("{} is not a regular file", path);
  const auto text = read_text_file(path, kMostBytes);
  RLBPF_CHECK(text);
  if (const Result<> loaded = load(*text); !loaded) return fail("{}: {}", path, loaded.error());
  return {};
}

Result<> KeySet::load(std::string_view json) {
  const auto set = nlohmann::json::parse(json, nullptr, false);
  const auto listed = set.find("keys");
  if (set.contains("jwks_uri") && listed == set.end())
    return fail("it is a discovery document; the keys are at its jwks_uri");
  if (listed == set.end() || !listed->is_array()) return fail("it is not JSON with a list of \"keys\"");
  auto keys = std::make_shared<std::vector<Key>>();
  std::string last_fault;
  for (const nlohmann::json& jwk : *listed) {
    const auto key = public_key_of_jwk(jwk);
    if (!key) {
      last_fault = key.error();
      continue;
    }
    Key usable{.id = jwk_text(jwk, "kid"), .key = *key};
    for (const SignatureAlgorithm& algorithm : SignatureAlgorithm::all()) {
      if (key->fits(algorithm) && (!jwk.contains("alg") || jwk_text(jwk, "alg") == algorithm.name))
        usable.algorithms.push_back(&algorithm);
    }
    if (usable.algorithms.empty()) {
      last_fault = "its alg is not a signature algorithm that fits it";
    } else {
      keys->push_back(std::move(usable));
    }
  }
  if (listed->empty()) return fail("it holds no keys");
  if (keys->empty()) return fail("it holds no usable key; as for the last, {}", last_fault);
  keys_ = std::move(keys);
  return {};
}

bool KeySet::verifies(std::string_view key_id, const SignatureAlgorithm& algorithm, std::string_view message,
                      std::string_view signature) const {
  const auto keys = keys_.load();
  if (!keys) {
    count_miss();
    return false;
  }
  const bool is_known = std::ranges::find(*keys, key_id, &Key::id) != keys->end();
  int tried = 0;
  for (const Key& each : *keys) {
    const bool is_meant = key_id.empty() || each.id == key_id || (each.id.empty() && !is_known);
    if (!is_meant || std::ranges::count(each.algorithms, &algorithm) == 0) continue;
    if (each.key.verifies(algorithm, message, signature)) return true;
    if (++tried == kMostKeysTried) break;
  }
  // Without a `kid`, a new key shows only as a signature that fails.
  if (!is_known || key_id.empty()) saw_unknown_key_.store(true, std::memory_order_relaxed);
  return false;
}

}  // namespace rlbpf
