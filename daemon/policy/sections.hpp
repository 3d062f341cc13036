#pragma once

#include <string>
#include <vector>

#include "policy/bundle.hpp"
#include "policy/policy.hpp"
#include "policy/value.hpp"

// The readers of a policy's sections. Each reports through its Value and carries on.
namespace rlbpf {

class Feed;

void read_packet_rules(const Value& rules, Policy& policy);
void read_limits(const Value& limits, Inputs& inputs, Policy& policy);
void read_routes(const Value& routes, Inputs& inputs, Policy& policy);
std::shared_ptr<const ResponseStyle> read_response(const Value& response,
                                                   const std::shared_ptr<const ResponseStyle>& inherited);

// `cost`, `count`, `wait` and `timezone`, once the limit's windows are read.
void read_charging(const Value& body, Limit& limit);
// Of an item in a route's `limits`.
RouteTerms read_route_terms(const Value& item, const Limit& limit);
RouteMatch read_match(const Value& match);
// Of a route for calls of the rate limit service.
RouteMatch read_domain_match(const Value& match);
void check_domain_route(const Value& item, const Route& route, const Policy& policy);
std::shared_ptr<const Reply> read_reply(const Value& respond);
ReadingKinds read_path_readings(const Value& names, ReadingKinds inherited);
std::shared_ptr<const JwtVerifier> read_jwt(const Value& jwt, Inputs& inputs);
std::shared_ptr<const GeoIp> read_geoip(const Value& section, Inputs& inputs);
// Reports the limits and routes that need a file which `geoip` does not name.
void check_geoip_uses(const Policy& policy, Diagnostics& diagnostics);

// Pieces that several sections share.
// The absolute path of a file that each gateway reads for itself. Empty after an error.
std::string read_location(const Value& name, Inputs& inputs);
// Loads it where the user is there to mend it. A stored policy, or the fleet's, is valid without the file.
void check_feed_file(Feed& feed, const Value& name, const Inputs& inputs);
std::string read_name(const Value& name);
std::string read_header_name(const Value& name);
Result<Rate> parse_usable_rate(std::string_view text);
std::optional<Rate> read_rate(const Value& rate);
bool may_mean_months(std::string_view rate);
constexpr std::string_view kMinutesNotMonths = "M is a minute, not a month; write m, or 30d for a month";
// Whether `rate` can be a further window of a limit.
Result<> check_window(Algorithm algorithm, Rate rate, const std::vector<Window>& others);
// A bucket for `rate` whose capacity is `burst`, if that is given.
Window read_bucket(Rate rate, const Value& burst);
std::vector<PortRange> read_ports(const Value& ports);
std::vector<std::string> read_hosts(const Value& hosts);
std::string read_path(const Value& path, RouteMatch::PathKind kind);
std::shared_ptr<const re2::RE2> read_path_regex(const Value& regex);
std::shared_ptr<const re2::RE2> read_regex(const Value& regex);
// `methods`, `content_type` and `headers`. `list` reads the first two.
void read_request_filters(const Value& match, std::vector<Value> (Value::*list)() const, RouteMatch& out);
// Adds a route's hosts times its paths to `pairs`. False, with an error, beyond the bound.
bool count_route_pairs(const RouteMatch& match, const Value& where, std::size_t& pairs);

}  // namespace rlbpf
