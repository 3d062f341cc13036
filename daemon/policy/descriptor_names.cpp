#include "policy/descriptor_names.hpp"

#include <algorithm>
#include <unordered_map>

#include "base/crypto.hpp"
#include "base/text.hpp"
#include "policy/bounds.hpp"
#include "policy/descriptor_tree.hpp"
#include "policy/secret_names.hpp"
#include "policy/variables.hpp"

namespace rlbpf {
namespace {

constexpr std::size_t kShortDigest = 12;
constexpr std::size_t kLongDigest = 32;

bool fits_in_name(char c) { return is_alphanumeric(c) || c == '_' || c == '-' || c == '.'; }

std::string name_with_digest(const DescriptorPath& path, std::size_t digits) {
  std::string name;
  for (const char c : path.shown) {
    if (name.size() == bounds::kNameLength - digits - 1) break;
    if (fits_in_name(c)) {
      name += c;
    } else if (!name.ends_with('_')) {
      name += '_';
    }
  }
  if (name.ends_with('_')) name.pop_back();
  return (name.empty() ? "domain" : name) + "-" + sha256_hex(path.exact).substr(0, digits);
}

}  // namespace

DescriptorPath DescriptorPath::of_domain(std::string_view domain) {
  DescriptorPath path{.shown = std::string(domain)};
  append_descriptor_entry(path.exact, {"domain", domain});
  return path;
}

DescriptorPath DescriptorPath::child(const DescriptorEntry& entry) const {
  DescriptorPath path = *this;
  path.shown.append(".").append(entry.key);
  if (!entry.value.empty())
    path.shown.append("_").append(is_secret_descriptor(entry.key) ? kHiddenSecret : entry.value);
  append_descriptor_entry(path.exact, entry);
  return path;
}

void name_descriptor_limits(std::span<const DescriptorPath> paths, Policy& policy, Diagnostics& diagnostics) {
  const std::span<Limit> limits = std::span(policy.limits).last(paths.size());
  for (std::size_t i = 0; i < paths.size(); ++i) {
    const std::string& shown = paths[i].shown;
    const bool is_valid = shown.size() <= bounds::kNameLength && std::ranges::all_of(shown, fits_in_name);
    limits[i].name = is_valid ? shown : name_with_digest(paths[i], kShortDigest);
  }
  const auto for_each_clash = [&](auto visit) {
    std::unordered_map<std::string, int> uses;
    for (const Limit& limit : policy.limits) ++uses[limit.name];
    for (std::size_t i = 0; i < paths.size(); ++i) {
      if (uses[limits[i].name] > 1) visit(limits[i], paths[i]);
    }
  };
  for (const std::size_t digits : {kShortDigest, kLongDigest})
    for_each_clash(
        [&](Limit& limit, const DescriptorPath& path) { limit.name = name_with_digest(path, digits); });
  for_each_clash([&](const Limit& limit, const DescriptorPath&) {
    diagnostics.error(limit.origin.position(), limit.origin.field,
                      "another limit has this one's name, " + limit.name);
  });
}

}  // namespace rlbpf
