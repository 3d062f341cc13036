#include "limiter/keys.hpp"

#include <algorithm>

#include "base/crypto.hpp"
#include "base/text.hpp"
#include "limiter/credentials.hpp"
#include "limiter/field_readings.hpp"
#include "limiter/form_fields.hpp"
#include "limiter/json_fields.hpp"
#include "limiter/method_readings.hpp"
#include "limiter/path_keys.hpp"
#include "policy/geoip.hpp"
#include "policy/key_spelling.hpp"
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

// "user.name" is "user[name]" in a form.
std::string as_form_name(std::string_view json_path) {
  std::string name(take_until(json_path, '.'));
  while (!json_path.empty()) name.append("[").append(take_until(json_path, '.')).append("]");
  return name;
}

// The values of one part of a key.
class PartReader {
 public:
  PartReader(const KeyPart& part, const KeySource& source) : part_(part), source_(source) {}

  FoundKeys read() && {
    const Request& request = source_.request;
    const auto take_field = [this](const FieldValue& field) { add_field(field); };
    const auto take_reading = [this](std::string_view text) { add_reading(text); };
    switch (part_.kind) {
      case KeyPart::Kind::ip: add_usual(source_.client.to_string()); break;
      case KeyPart::Kind::host: add_usual(request.host); break;
      case KeyPart::Kind::global: add_usual("global"); break;
      case KeyPart::Kind::query: for_each_parameter(request.query, part_.name, take_field); break;
      case KeyPart::Kind::claim: read_claim(); break;
      case KeyPart::Kind::path: for_each_path_key(source_, take_reading); break;
      case KeyPart::Kind::param: for_each_path_parameter(source_, part_.name, take_reading); break;
      case KeyPart::Kind::method: read_method(); break;
      case KeyPart::Kind::asn:
      case KeyPart::Kind::country: read_location(); break;
      case KeyPart::Kind::form:
      case KeyPart::Kind::json: read_body(); break;
      case KeyPart::Kind::descriptor:
        // A descriptor's entries come as the headers of a request.
        for (const Header& entry : request.headers) {
          if (entry.name == part_.name) add_usual(entry.value);
        }
        break;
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

  // All but the first are other ways to read the same thing.
  void add_reading(std::string_view text) { found_.missing ? add_usual(text) : add(text, true); }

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

  void read_method() {
    const bool has_readings =
        source_.route == nullptr || (source_.route->path_readings & reading::kMethod) != 0;
    const auto add_method = [&](const std::string& method) {
      add_reading(has_readings && method == "HEAD" ? "GET" : method);
    };
    add_method(uppered(source_.request.method));
    if (!has_readings) return;
    const std::vector<std::string> overrides = overriding_methods(source_.request);
    for (const std::string& method : overrides) add_method(method);
    found_.too_many |= overrides.size() > kMostOverrides;
    const FormMethod in_form = form_method_of(source_.request);
    found_.needs_body = in_form == FormMethod::unread;
    // A `_method` that cannot be read could be any that a framework takes.
    if (in_form != FormMethod::hidden) return;
    for (const char* method : {"PUT", "PATCH", "DELETE"}) add_method(method);
  }

  void read_location() {
    if (source_.geoip == nullptr) return;
    if (part_.kind == KeyPart::Kind::country) return add_usual(source_.geoip->country_of(source_.address));
    if (const auto asn = source_.geoip->asn_of(source_.address)) add_usual(std::to_string(*asn));
  }

  // Rails, Laravel and others give the application one set of parameters, from a form, JSON and the query.
  void read_body() {
    const Request& request = source_.request;
    found_.needs_body = request.body.state == RequestBody::State::unread;
    found_.too_large = request.body.state == RequestBody::State::too_large;
    if (found_.needs_body || found_.too_large) return;
    const auto take = [this](const FieldValue& field) { add_name(field); };
    const auto take_stray = [this](const FieldValue& field) { add_name(field.by_other_name()); };
    const bool is_json = part_.kind == KeyPart::Kind::json;
    const std::string form_name = is_json ? as_form_name(part_.name) : part_.name;
    note(for_each_json_field(request, part_.name, is_json ? VisitField(take) : VisitField(take_stray)));
    note(for_each_form_field(request, form_name, is_json ? VisitField(take_stray) : VisitField(take)));
    for_each_parameter(request.query, form_name, take_stray);
  }

  void add_name(const FieldValue& field) {
    if (found_.too_many) return;
    const std::string name = folded_name(field.text);
    if (field.reading == FieldValue::Reading::usual) found_.missing &= name.empty();
    add(name, field.reading == FieldValue::Reading::other_decoding);
    // A library in C stops at a NUL.
    if (field.text.contains('\0')) add(folded_name(field.text.substr(0, field.text.find('\0'))), true);
    for (const std::string& token : canonical_tokens(field.text)) add(folded_name(token), true);
  }

  void note(FormReading reading) {
    found_.too_large |= reading == FormReading::too_large;
    found_.too_many |= reading == FormReading::unreadable;
  }

  const KeyPart& part_;
  const KeySource& source_;
  FoundKeys found_{.missing = true};
};

bool is_clients_choice(const KeyPart& part) {
  return part.is_forgeable() || part.kind == KeyPart::Kind::path || part.kind == KeyPart::Kind::param ||
         part.kind == KeyPart::Kind::method;
}

// Each of `starts` with each of `ends`. Where the client has no say in them, a surplus is dropped.
FoundKeys combine(const FoundKeys& starts, const FoundKeys& ends, bool drops_surplus) {
  FoundKeys joined{.missing = starts.missing || ends.missing,
                   .needs_body = starts.needs_body || ends.needs_body,
                   .too_large = starts.too_large || ends.too_large};
  for (const FoundKey& end : ends.keys) {
    for (const FoundKey& start : starts.keys) {
      FoundKey& both = joined.keys.emplace_back(start);
      append_key_part(both.key.text, end.key.text);
      both.is_alternative |= end.is_alternative;
    }
  }
  if (drops_surplus && joined.keys.size() > kMostKeys) joined.keys.resize(kMostKeys);
  joined.too_many = ends.too_many || has_too_many(joined);
  return joined;
}

}  // namespace

std::string Key::label() const {
  if (!id.empty()) return std::string(id);
  return secret ? sha256_hex(text).substr(0, kLabelDigits) : value();
}

// The added constants keep an id, a text and an address from colliding with one another.
std::uint64_t Key::hash(const KeyTable& table) const {
  if (!id.empty()) return table.hash(id) + 2;
  if (text.empty())
    return table.hash({reinterpret_cast<const char*>(&address.first), sizeof address.first}) + 3;
  return table.hash(text) + (secret ? 1 : 0);
}

FoundKeys find_keys(std::span<const KeyPart> parts, const KeySource& source) {
  if (parts.size() == 1 && parts.front().kind == KeyPart::Kind::ip) return {{{{.address = source.client}}}};
  const bool is_issued = std::ranges::none_of(parts, is_clients_choice);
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
