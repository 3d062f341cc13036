#include "limiter/keys.hpp"

#include <absl/container/inlined_vector.h>

#include <algorithm>

#include "base/crypto.hpp"
#include "base/text.hpp"
#include "policy/normalise.hpp"

namespace rlbpf {
namespace {

constexpr std::size_t kMostKeys = 4;
constexpr std::size_t kLabelDigits = 32;

using Values = absl::InlinedVector<std::string, 1>;

void add_value(Values& values, std::string_view value) {
  if (!value.empty() && values.size() <= kMostKeys && std::ranges::count(values, value) == 0)
    values.emplace_back(value);
}

std::string form_decoded(std::string_view text) {
  std::string spaced(text);
  std::ranges::replace(spaced, '+', ' ');
  std::string decoded;
  append_percent_decoded(decoded, spaced);
  return decoded;
}

// One spelling for all that a backend or the route's jwt takes alike.
std::string header_value(const Header& header, const JwtVerifier* jwt) {
  if (jwt != nullptr && equals_ignoring_case(header.name, jwt->header_name) && !header.value.empty())
    return "Bearer " + std::string(JwtVerifier::token_in(header.value));
  return equals_ignoring_case(header.name, "Authorization") ? normalise_credentials(header.value)
                                                            : std::string(header.value);
}

void add_cookies(Values& values, std::string_view line, std::string_view name) {
  while (!line.empty()) {
    std::string_view value = take_until(line, ';');
    if (trim(take_until(value, '=')) != name) continue;
    value = trim(value);
    if (value.size() >= 2 && value.front() == '"' && value.back() == '"')
      value = value.substr(1, value.size() - 2);
    std::string decoded;
    append_percent_decoded(decoded, value);
    add_value(values, decoded);
  }
}

Values values_of(const KeyPart& part, const KeySource& source) {
  Values values;
  switch (part.kind) {
    case KeyPart::Kind::ip: values.push_back(source.client.to_string()); break;
    case KeyPart::Kind::host: add_value(values, source.request.host); break;
    case KeyPart::Kind::global: values.emplace_back("global"); break;
    case KeyPart::Kind::header:
      for (const Header& header : source.request.headers) {
        if (equals_ignoring_case(header.name, part.name)) add_value(values, header_value(header, source.jwt));
      }
      break;
    case KeyPart::Kind::cookie:
      for (const Header& header : source.request.headers) {
        if (equals_ignoring_case(header.name, "Cookie")) add_cookies(values, header.value, part.name);
      }
      break;
    case KeyPart::Kind::query:
      for (std::string_view rest = source.request.query; !rest.empty();) {
        std::string_view value = take_until(rest, '&');
        if (form_decoded(take_until(value, '=')) == part.name) add_value(values, form_decoded(value));
      }
      break;
    case KeyPart::Kind::claim:
      for (const auto& [name, value] : source.claims) {
        if (name == part.name) add_value(values, value);
      }
      break;
  }
  return values;
}

// Escaped, so that ("a,b", "c") and ("a", "b,c") stay two keys.
void append_part(std::string& text, std::string_view value) {
  if (!text.empty()) text += ',';
  for (const char c : value) {
    if (c == ',' || c == '\\') text += '\\';
    text += c;
  }
}

}  // namespace

std::string Key::label() const {
  if (!id.empty()) return std::string(id);
  return secret ? sha256_hex(text).substr(0, kLabelDigits) : value();
}

// What is added keeps one kind of key from posing as another.
std::uint64_t Key::hash(const KeyTable& table) const {
  if (!id.empty()) return table.hash(id) + 2;
  if (text.empty())
    return table.hash({reinterpret_cast<const char*>(&address.first), sizeof address.first}) + 3;
  return table.hash(text) + (secret ? 1 : 0);
}

KeySearch find_keys(std::span<const KeyPart> parts, const KeySource& source, std::vector<Key>& out) {
  if (parts.size() == 1 && parts.front().kind == KeyPart::Kind::ip) {
    out.push_back({.address = source.client});
    return KeySearch::found;
  }
  Values texts = values_of(parts.front(), source);
  if (parts.size() > 1) {
    texts.assign(1, {});
    for (const KeyPart& part : parts) {
      Values longer;
      for (const std::string& value : values_of(part, source)) {
        for (const std::string& text : texts) append_part(longer.emplace_back(text), value);
      }
      texts = std::move(longer);
      if (texts.size() > kMostKeys) break;
    }
  }
  if (texts.size() > kMostKeys) return KeySearch::too_many;
  const bool secret = std::ranges::any_of(parts, &KeyPart::is_secret);
  for (std::string& text : texts) out.push_back({std::move(text), secret});
  return texts.empty() ? KeySearch::missing : KeySearch::found;
}

const KeyDirectory::Entry* look_up(const KeyDirectory& directory, const Key& key, const Request& request,
                                   Nanos wall) {
  if (const KeyDirectory::Entry* entry = directory.find(key.value(), wall)) return entry;
  // A key_hash cannot be normalised, so it may be of the credentials as their owner sends them.
  for (const Header& header : request.headers) {
    if (equals_ignoring_case(header.name, "Authorization") && header.value != key.text &&
        normalise_credentials(header.value) == key.text)
      return directory.find(header.value, wall);
  }
  return nullptr;
}

}  // namespace rlbpf
