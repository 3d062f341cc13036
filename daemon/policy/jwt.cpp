#include "policy/jwt.hpp"

#include <absl/strings/escaping.h>

#include <algorithm>
#include <nlohmann/json.hpp>
#include <span>

#include "base/text.hpp"
#include "policy/key_set.hpp"

namespace rlbpf {
namespace {

using Json = nlohmann::json;

// Only the one canonical spelling, or a token would have many, each a new key for a limit on its header.
std::optional<std::string> decode(std::string_view part) {
  const absl::string_view text(part.data(), part.size());
  std::string bytes;
  if (!absl::WebSafeBase64Unescape(text, &bytes) || absl::WebSafeBase64Escape(bytes) != text)
    return std::nullopt;
  return bytes;
}

Json decode_object(std::string_view part) {
  Json parsed = Json::parse(decode(part).value_or(""), nullptr, false);
  return parsed.is_object() ? std::move(parsed) : Json::object();
}

const Json& field(const Json& object, std::string_view name) {
  static const Json kAbsent;
  const auto found = object.find(name);
  return found == object.end() ? kAbsent : *found;
}

std::string_view key_id_in(const Json& header) {
  const Json& id = field(header, "kid");
  return id.is_string() ? std::string_view(id.get_ref<const std::string&>()) : std::string_view();
}

bool is_in_time(const Json& claims, double now, double leeway) {
  const Json& expiry = field(claims, "exp");
  const Json& start = field(claims, "nbf");
  return expiry.is_number() && now < expiry.get<double>() + leeway &&
         (start.is_null() || (start.is_number() && now + leeway >= start.get<double>()));
}

bool names_audience(const Json& named, const std::vector<std::string>& audiences) {
  // Iterating over a single value gives that value.
  return audiences.empty() ||
         (!named.is_object() && std::any_of(named.begin(), named.end(), [&](const Json& each) {
           return each.is_string() && std::ranges::count(audiences, each.get<std::string>()) > 0;
         }));
}

// By its size, which spares most tokens the parsing of their header.
bool may_be_ecdsa(std::string_view signature) {
  return signature.size() == 64 || signature.size() == 96 || signature.size() == 132;
}

// Names may hold dots themselves, as "https://example.com/org" does, so each dot is tried as the divider.
void collect_member(const Json& object, std::string_view name, std::vector<std::string>& out) {
  if (!object.is_object()) return;
  const auto items_of = [](const Json& value) {
    return value.is_array() ? std::span(value.get_ref<const Json::array_t&>()) : std::span(&value, 1);
  };
  const std::size_t before = out.size();
  for (const Json& item : items_of(field(object, std::string(name)))) {
    if (!item.is_null()) out.push_back(item.is_string() ? item.get<std::string>() : item.dump());
  }
  for (std::size_t dot = name.find('.'); out.size() == before && dot != std::string_view::npos;
       dot = name.find('.', dot + 1)) {
    for (const Json& item : items_of(field(object, std::string(name.substr(0, dot)))))
      collect_member(item, name.substr(dot + 1), out);
  }
}

}  // namespace

std::string_view JwtVerifier::token_in(std::string_view credentials) {
  constexpr std::string_view kScheme = "bearer ";
  return trim(credentials.substr(starts_with_ignoring_case(credentials, kScheme) ? kScheme.size() : 0));
}

std::optional<Claims> JwtVerifier::verify(std::string_view credentials, Nanos wall) const {
  const std::string_view token = token_in(credentials);
  std::string_view signature = token;
  const Json header = decode_object(take_until(signature, '.'));
  const std::string_view payload = take_until(signature, '.');
  const auto algorithm = std::ranges::find_if(
      algorithms, [&](const SignatureAlgorithm* each) { return field(header, "alg") == each->name; });
  const auto signature_bytes = decode(signature);
  if (algorithm == algorithms.end() || header.contains("crit") || signature.empty() || !signature_bytes)
    return std::nullopt;
  const std::string_view message = token.substr(0, token.size() - signature.size() - 1);
  if (key_set ? !key_set->verifies(key_id_in(header), **algorithm, message, *signature_bytes)
              : !key.verifies(**algorithm, message, *signature_bytes))
    return std::nullopt;

  const auto claims = std::make_shared<const Json>(decode_object(payload));
  const auto is_missing = [&](const std::string& name) {
    return field(*claims, name).is_null() && Claims(claims).values_of(name).empty();
  };
  if (!is_in_time(*claims, to_seconds(wall), to_seconds(leeway)) ||
      (!issuer.empty() && field(*claims, "iss") != issuer) ||
      !names_audience(field(*claims, "aud"), audiences) || std::ranges::any_of(required_claims, is_missing)) {
    return std::nullopt;
  }
  return Claims(claims);
}

std::vector<std::string> Claims::values_of(std::string_view name) const {
  std::vector<std::string> values;
  if (object_) collect_member(*object_, name, values);
  return values;
}

std::string canonical_signature(std::string_view token, std::string signature) {
  if (!may_be_ecdsa(signature)) return signature;
  const Json header = decode_object(take_until(token, '.'));
  const Json& name = field(header, "alg");
  if (!name.is_string()) return signature;
  const auto algorithm = SignatureAlgorithm::named(name.get_ref<const std::string&>());
  return algorithm ? with_low_s(**algorithm, std::move(signature)) : signature;
}

}  // namespace rlbpf
