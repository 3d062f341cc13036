#include "policy/policy.hpp"

#include <algorithm>

#include "base/text.hpp"

namespace rlbpf {

std::string KeyPart::to_string() const {
  constexpr std::array<std::string_view, 7> kKindNames{"ip",     "host",  "global", "header",
                                                       "cookie", "query", "claim"};
  std::string text(name_of(kind, kKindNames));
  if (!name.empty()) text.append(":").append(kind == Kind::header ? lowered(name) : name);
  return text;
}

std::string Limit::key_description() const {
  std::vector<std::string> parts;
  parts.reserve(key.size());
  for (const KeyPart& part : key) parts.push_back(part.to_string());
  return join(parts, ", ");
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
