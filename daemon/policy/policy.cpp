#include "policy/policy.hpp"

#include <algorithm>

#include "base/calendar.hpp"
#include "base/text.hpp"
#include "policy/key_spelling.hpp"
#include "policy/normalise.hpp"

namespace rlbpf {
namespace {

// The reverse of append_key_part().
std::vector<std::string> split_written_key(std::string_view key) {
  std::vector<std::string> values(1);
  for (std::size_t i = 0; i < key.size(); ++i) {
    if (key[i] == ',') {
      values.emplace_back();
    } else {
      values.back() += key[i] == '\\' && i + 1 < key.size() ? key[++i] : key[i];
    }
  }
  return values;
}

std::string respell_written_part(KeyPart::Kind kind, std::string_view written) {
  switch (kind) {
    case KeyPart::Kind::form:
    case KeyPart::Kind::json: return folded_name(written);
    case KeyPart::Kind::param: return segment_as_key(written);
    case KeyPart::Kind::method:
    case KeyPart::Kind::country: return uppered(written);
    case KeyPart::Kind::asn:
      return std::string(written.substr(starts_with_ignoring_case(written, "AS") ? 2 : 0));
    case KeyPart::Kind::path: {
      std::string path;
      normalise_path(written, path);
      return path_as_key(path, reading::kOptional);
    }
    default: return std::string(written);
  }
}

}  // namespace

std::string KeyPart::to_string() const {
  std::string text(name_of(kind, kKindNames));
  if (!name.empty()) text.append(":").append(kind == Kind::header ? lowered(name) : name);
  return text;
}

const Calendar* Limit::calendar_of(Nanos period) const {
  if (algorithm != Algorithm::fixed_window || !Calendar::has_unit(period)) return nullptr;
  if (timezone.empty() && period < kMonth) return nullptr;
  return Calendar::find(timezone.empty() ? "UTC" : timezone, period).value_or(nullptr);
}

std::string Limit::key_description() const {
  std::vector<std::string> parts;
  parts.reserve(key.size());
  for (const KeyPart& part : key) parts.push_back(part.to_string());
  return join(parts, ", ");
}

std::string Limit::normalise_key(std::string_view written) const {
  if (std::string host; counts_by(KeyPart::Kind::host) && normalise_host(written, host)) return host;
  if (counts_by(KeyPart::Kind::bearer)) return std::string(without_scheme(written));
  const bool has_scheme =
      counts_by(KeyPart::Kind::header) && equals_ignoring_case(key.front().name, "Authorization");
  if (has_scheme) return normalise_credentials(written);
  if (key.size() == 1) return respell_written_part(key.front().kind, written);
  const std::vector<std::string> values = split_written_key(written);
  if (values.size() != key.size()) return std::string(written);
  std::string joined;
  for (std::size_t i = 0; i < key.size(); ++i)
    append_key_part(joined, respell_written_part(key[i].kind, values[i]));
  return joined;
}

Mode Policy::mode_of(const Route& route, const Limit& limit) const {
  if (!enabled) return Mode::off;
  if (route.mode && limit.mode) return std::max(*route.mode, *limit.mode);
  return route.mode.value_or(limit.mode.value_or(mode));
}

std::vector<PrefixTable::Entry> Policy::access_entries() const {
  std::vector<PrefixTable::Entry> entries;
  entries.reserve(allow.size() + deny.size());
  for (const Prefix& prefix : allow) entries.push_back({prefix, std::to_underlying(Access::allow)});
  for (const Prefix& prefix : deny) entries.push_back({prefix, std::to_underlying(Access::deny)});
  return entries;
}

}  // namespace rlbpf
