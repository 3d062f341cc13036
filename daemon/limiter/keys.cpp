#include "limiter/keys.hpp"

#include <algorithm>

#include "base/crypto.hpp"
#include "base/text.hpp"
#include "limiter/credentials.hpp"
#include "limiter/field_readings.hpp"
#include "policy/normalise.hpp"

namespace rlbpf {
namespace {

constexpr std::size_t kMostValues = 4;  // that the client has sent for one key
constexpr std::size_t kMostKeys = 32;   // with their other forms
constexpr std::size_t kMostOfClaim = 16;
constexpr std::size_t kLabelDigits = 32;

bool has_too_many(const FoundKeys& found) {
  return found.keys.size() > kMostKeys ||
         found.keys.size() - std::ranges::count_if(found.keys, &FoundKey::is_alternative) > kMostValues;
}

// The values of one part of a key.
class PartReader {
 public:
  PartReader(const KeyPart& part, const KeySource& source) : part_(part), source_(source) {}

  FoundKeys read() && {
    const Request& request = source_.request;
    const auto take_field = [this](const FieldValue& field) { add_field(field); };
    switch (part_.kind) {
      case KeyPart::Kind::ip: add_usual(source_.client.to_string()); break;
      case KeyPart::Kind::host: add_usual(request.host); break;
      case KeyPart::Kind::global: add_usual("global"); break;
      case KeyPart::Kind::query: for_each_parameter(request.query, part_.name, take_field); break;
      case KeyPart::Kind::claim: read_claim(); break;
      default: break;
      case KeyPart::Kind::bearer:
      case KeyPart::Kind::header:
        for (const Header& header : request.headers) {
          if (header.is(part_.header_name())) read_header(header);
        }
        break;
      case KeyPart::Kind::cookie:
        for (const Header& header : request.headers) {
          if (header.is("Cookie")) for_each_cookie(header.value, part_.name, take_field);
        }
        break;
    }
    return std::move(found_);
  }

 private:
  void add(std::string_view text, bool is_alternative) {
    if (text.empty() || found_.too_many) return;
    const auto known =
        std::ranges::find(found_.keys, text, [](const FoundKey& each) -> auto& { return each.key.text; });
    if (known == found_.keys.end()) {
      found_.keys.push_back({{std::string(text)}, is_alternative});
    } else {
      known->is_alternative &= is_alternative;
    }
    found_.too_many = has_too_many(found_);
  }

  void add_usual(std::string_view text) {
    found_.missing &= text.empty();
    add(text, false);
  }

  void add_forms(std::string_view prefix, const std::vector<std::string>& forms) {
    for (const std::string& form : forms) add(std::string(prefix) + form, true);
  }

  void add_field(const FieldValue& field) {
    if (field.reading == FieldValue::Reading::usual) found_.missing &= field.text.empty();
    add(field.text, field.reading == FieldValue::Reading::other_decoding);
    if (!found_.too_many) add_forms({}, canonical_tokens(field.text));
  }

  // One spelling for all that a backend or the route's jwt takes alike.
  std::string spelling_of(const Header& header) const {
    const JwtVerifier* jwt = source_.jwt;
    if (jwt != nullptr && header.is(jwt->header_name) && !header.value.empty())
      return "Bearer " + std::string(JwtVerifier::token_in(header.value));
    return header.is("Authorization") ? normalise_credentials(header.value) : std::string(header.value);
  }

  void read_header(const Header& header) {
    if (found_.too_many) return;
    const std::string value = spelling_of(header);
    const std::string_view credential = without_scheme(value);
    const std::string_view scheme(value.data(), credential.data());
    const std::string_view kept_scheme = part_.kind == KeyPart::Kind::bearer ? "" : scheme;
    add_usual(part_.kind == KeyPart::Kind::bearer ? credential : value);
    const auto add_forms_of = [&](std::string_view text) {
      add_forms(kept_scheme, scheme == "Basic " ? canonical_basic_credentials(text) : canonical_tokens(text));
    };
    add_forms_of(credential);
    // Other schemes have lists of parameters, whose first may be the same for all clients.
    const bool is_one_word = scheme == "Bearer " || scheme == "Token " || scheme == "Basic ";
    if (const std::string_view word = first_word_of(credential);
        is_one_word && word != credential && !word.empty()) {
      add(std::string(kept_scheme).append(word), true);
      add_forms_of(word);
    }
  }

  // The token's issuer chose these, so a long list is not held against its bearer.
  void read_claim() {
    std::vector<std::string> values = source_.claims.values_of(part_.name);
    std::ranges::sort(values);
    values.resize(std::min(values.size(), kMostOfClaim));
    for (const std::string& value : values) add(value, values.size() > 1);
    found_.missing = found_.keys.empty();
  }

  const KeyPart& part_;
  const KeySource& source_;
  FoundKeys found_{.missing = true};
};

// Escaped, so that ("a,b", "c") and ("a", "b,c") stay two keys.
void append_part(std::string& text, std::string_view value) {
  if (!text.empty()) text += ',';
  for (const char c : value) {
    if (c == ',' || c == '\\') text += '\\';
    text += c;
  }
}

// Each of `starts` with each of `ends`. Where the client has no say in them, a surplus is dropped.
FoundKeys combine(const FoundKeys& starts, const FoundKeys& ends, bool drops_surplus) {
  FoundKeys joined{.missing = starts.missing || ends.missing};
  for (const FoundKey& end : ends.keys) {
    for (const FoundKey& start : starts.keys) {
      FoundKey& both = joined.keys.emplace_back(start);
      append_part(both.key.text, end.key.text);
      both.is_alternative |= end.is_alternative;
    }
  }
  if (drops_surplus && joined.keys.size() > kMostKeys) joined.keys.resize(kMostKeys);
  joined.too_many = has_too_many(joined);
  return joined;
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

FoundKeys find_keys(std::span<const KeyPart> parts, const KeySource& source) {
  if (parts.size() == 1 && parts.front().kind == KeyPart::Kind::ip) return {{{{.address = source.client}}}};
  const bool is_issued = std::ranges::none_of(parts, &KeyPart::is_forgeable);
  FoundKeys found = parts.size() == 1 ? PartReader(parts.front(), source).read() : FoundKeys{{FoundKey{}}};
  for (std::size_t i = 0; parts.size() > 1 && i < parts.size() && !found.too_many; ++i)
    found = combine(found, PartReader(parts[i], source).read(), is_issued);
  const bool secret = std::ranges::any_of(parts, &KeyPart::is_secret);
  for (FoundKey& each : found.keys) each.key.secret = secret;
  return found;
}

const KeyDirectory::Entry* look_up(const KeyDirectory& directory, const Key& key, const Request& request,
                                   Nanos wall) {
  if (const KeyDirectory::Entry* entry = directory.find(key.value(), wall)) return entry;
  // A key_hash cannot be normalised, so it may be of the credentials as their owner sends them.
  for (const Header& header : request.headers) {
    if (!header.is("Authorization") || header.value == key.text) continue;
    const std::string normalised = normalise_credentials(header.value);
    if (normalised != key.text && without_scheme(normalised) != key.text) continue;
    const KeyDirectory::Entry* entry = directory.find(header.value, wall);
    return entry != nullptr ? entry : directory.find(normalised, wall);
  }
  return nullptr;
}

}  // namespace rlbpf
