#include "policy/policy.hpp"

#include <algorithm>

#include "base/calendar.hpp"
#include "base/text.hpp"
#include "policy/normalise.hpp"

namespace rlbpf {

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
  return has_scheme ? normalise_credentials(written) : std::string(written);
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
