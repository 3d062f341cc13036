#include <algorithm>

#include "policy/geoip_files.hpp"
#include "policy/sections.hpp"

namespace rlbpf {
namespace {

std::shared_ptr<GeoIpFile> read_geoip_file(const Value& section, const char* field, Inputs& inputs) {
  const Value name = section[field];
  if (!name) return nullptr;
  auto file =
      std::make_shared<GeoIpFile>(Feed::Source{.field = field, .location = read_location(name, inputs)});
  check_feed_file(*file, name, inputs);
  return file;
}

}  // namespace

std::string read_location(const Value& name, Inputs& inputs) {
  const auto locate = [&](std::string_view path) -> Result<std::string> {
    if (path.empty()) return fail("must name a file");
    return inputs.locate(std::string(path), name.position().file);
  };
  return name.parsed(locate).value_or("");
}

void check_feed_file(Feed& feed, const Value& name, const Inputs& inputs) {
  if (!inputs.reads_host() || feed.source().location.empty()) return;
  if (const Result<> loaded = feed.load_file(); !loaded) name.error(loaded.error());
}

std::shared_ptr<const GeoIp> read_geoip(const Value& section, Inputs& inputs) {
  if (!section) return nullptr;
  section.allow_fields({GeoIpFile::kAsnField, GeoIpFile::kCountryField});
  auto files = std::make_shared<GeoIpFiles>();
  files->asns = read_geoip_file(section, GeoIpFile::kAsnField, inputs);
  files->countries = read_geoip_file(section, GeoIpFile::kCountryField, inputs);
  if (section.is_map() && !files->asns && !files->countries) section.error("needs asn_file or country_file");
  return files;
}

void check_geoip_uses(const Policy& policy, Diagnostics& diagnostics) {
  const auto* files = dynamic_cast<const GeoIpFiles*>(policy.geoip.get());
  const auto check = [&](const Origin& user, bool uses_asn, bool uses_country) {
    if (uses_asn && (files == nullptr || !files->asns))
      diagnostics.error(user.position(), user.field, "uses AS numbers, so the policy needs geoip.asn_file");
    if (uses_country && (files == nullptr || !files->countries))
      diagnostics.error(user.position(), user.field,
                        "uses countries, so the policy needs geoip.country_file");
  };
  for (const Route& route : policy.routes)
    check(route.origin, !route.match.asns.empty(), !route.match.countries.empty());
  for (const Limit& limit : policy.limits) {
    const auto uses = [&](KeyPart::Kind kind, auto list) {
      const auto has_list = [&](const RouteMatch& match) { return !(match.*list).empty(); };
      return std::ranges::count(limit.key, kind, &KeyPart::kind) > 0 ||
             std::ranges::any_of(limit.when, has_list) || std::ranges::any_of(limit.unless, has_list);
    };
    check(limit.origin, uses(KeyPart::Kind::asn, &RouteMatch::asns),
          uses(KeyPart::Kind::country, &RouteMatch::countries));
  }
}

}  // namespace rlbpf
