#pragma once

#include <array>
#include <cstdint>
#include <map>
#include <memory>
#include <optional>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "base/address.hpp"
#include "base/prefix_set.hpp"
#include "base/prefix_table.hpp"
#include "base/units.hpp"
#include "base/url.hpp"
#include "policy/cost.hpp"
#include "policy/diagnostics.hpp"

namespace re2 {
class RE2;
}

// The policy as the rest of the daemon sees it: validated, with defaults filled in.
namespace rlbpf {

class Calendar;
class DescriptorDomain;
class GeoIp;
struct JwtVerifier;
class KeyDirectory;

// From strictest to most lenient.
enum class Mode { block, detect, shadow, off };
enum class FailMode { local, open, close };
enum class Sync { leased, exact, local, async };
enum class Algorithm : std::uint8_t { token_bucket, fixed_window, sliding_window, concurrency };
enum class UnknownKeys { use_default, skip, reject };
enum class MissingKey { skip, ip, reject };
enum class Access : std::uint32_t { unlisted, deny, allow };

// Each in the order of its enum.
constexpr std::array<std::string_view, 4> kModeNames{"block", "detect", "shadow", "off"};
constexpr std::array<std::string_view, 3> kFailModeNames{"fail_local", "fail_open", "fail_close"};
constexpr std::array<std::string_view, 4> kSyncNames{"leased", "exact", "local", "async"};
constexpr std::array<std::string_view, 4> kAlgorithmNames{"token_bucket", "fixed_window", "sliding_window",
                                                          "concurrency"};

// The ways in which a backend may read a request otherwise than as its normalised path, a bit for each.
using ReadingKinds = std::uint16_t;
namespace reading {
constexpr ReadingKinds kCase = 1, kTrailingSlash = 2, kSuffix = 4, kParameters = 8, kPathInfo = 16,
                       kMethod = 32;
constexpr ReadingKinds kOptional = 63;  // those above, which `path_readings` chooses from
constexpr ReadingKinds kSegments = 64, kBackslash = 128, kAuthority = 256;
constexpr std::array<std::string_view, 9> kNames{"case",       "trailing_slash", "suffix",
                                                 "parameters", "path_info",      "method",
                                                 "segments",   "backslash",      "authority"};
}  // namespace reading

// What metrics call the packets that no rule of the policy decides, in the order of the kernel's indexes.
constexpr std::array<std::string_view, 6> kOwnRuleNames{"neighbours", "path_mtu",  "deny",
                                                        "allow",      "unmatched", "ban"};

template <typename Enum, std::size_t N>
constexpr std::string_view name_of(Enum value, const std::array<std::string_view, N>& names) {
  return names.at(static_cast<std::size_t>(value));
}

// One budget of a limit or packet rule.
struct Window {
  Rate rate;
  std::uint64_t capacity = 0;  // a bucket's burst, a window's count, or the most in flight

  bool operator==(const Window&) const = default;
  // With the capacity of one period.
  static Window of(Rate rate) { return {rate, rate.count < 1 ? 1 : static_cast<std::uint64_t>(rate.count)}; }
};

struct PortRange {
  std::uint16_t first = 0;
  std::uint16_t last = 0;
};

struct PacketRule {
  Origin origin;
  std::string name;
  Mode mode = Mode::block;
  Sync sync = Sync::local;
  // An empty list matches everything.
  std::vector<std::uint8_t> protocols;
  std::vector<PortRange> ports;
  std::vector<Prefix> sources;
  std::vector<Prefix> destinations;
  std::vector<PortRange> source_ports;
  std::vector<std::string> interfaces;
  std::optional<bool> syn;
  std::optional<bool> reply;
  bool counts_handshakes = false;
  std::optional<Window> packets;
  std::optional<Window> bytes;
  std::optional<Window> new_sources;
};

struct KeyPart {
  enum class Kind {
    ip,
    host,
    global,
    path,
    method,
    asn,
    country,
    param,
    bearer,
    header,
    cookie,
    query,
    claim,
    form,
    json,
    descriptor
  };
  static constexpr std::array<std::string_view, 16> kKindNames{
      "ip",     "host",   "global", "path",  "method", "asn",  "country", "param",
      "bearer", "header", "cookie", "query", "claim",  "form", "json",    "descriptor"};

  Kind kind = Kind::ip;
  std::string name;

  bool takes_name() const { return kind == Kind::param || kind >= Kind::header; }
  bool is_in_body() const { return kind == Kind::form || kind == Kind::json; }
  bool is_secret() const { return kind >= Kind::bearer; }
  bool is_forgeable() const { return is_secret() && kind != Kind::claim; }
  // Empty if the part is not read from one header.
  std::string_view header_name() const {
    return kind == Kind::bearer ? "Authorization" : kind == Kind::header ? std::string_view(name) : "";
  }
  std::string to_string() const;
};

struct BanRule {
  std::uint32_t after = 0;
  Nanos within = 0;
  Nanos duration = 0;
  Nanos longest = 0;
  std::vector<PortRange> ports;
};

struct HeaderTest {
  enum class Kind { exact, contains, regex, present, absent };
  std::string name;
  Kind kind = Kind::exact;
  std::string value;
  std::shared_ptr<const re2::RE2> regex;
};

// A claim, or a parameter of the query, that must have one of these values.
struct FieldTest {
  std::string name;
  std::vector<std::string> values;
};

struct RouteMatch {
  enum class PathKind { any, literal, pattern, prefix, regex };
  // An empty list matches everything.
  std::vector<std::string> hosts;
  std::vector<std::string> methods;
  std::vector<std::string> content_types;
  std::vector<HeaderTest> headers;
  PathKind path_kind = PathKind::any;
  std::vector<std::string> paths;
  std::shared_ptr<const re2::RE2> path_regex;  // alone, or beside a prefix
  std::optional<bool> is_https;
  std::vector<FieldTest> query;
  std::vector<FieldTest> claims;
  std::shared_ptr<const PrefixSet> sources;
  std::vector<std::string> countries;
  std::vector<std::uint32_t> asns;
  std::vector<std::string> domains;  // if any, the route is for calls of the rate limit service alone
};

struct Limit {
  Origin origin;
  std::string name;
  Algorithm algorithm = Algorithm::token_bucket;
  std::vector<KeyPart> key{KeyPart{}};
  std::vector<Window> windows;  // shortest first
  std::optional<Mode> mode;
  FailMode fail_mode = FailMode::local;
  Sync sync = Sync::leased;
  std::shared_ptr<const KeyDirectory> keys;
  UnknownKeys unknown_keys = UnknownKeys::use_default;
  MissingKey missing_key = MissingKey::skip;
  bool count_denied = false;
  PrefixSet exempt;
  std::optional<BanRule> ban;
  std::vector<RouteMatch> when;    // one must match, if there are any
  std::vector<RouteMatch> unless;  // none may match
  std::optional<int> ipv4_prefix;
  std::optional<int> ipv6_prefix;
  Cost cost;
  std::optional<CountedStatuses> counted;
  Nanos wait = 0;
  std::string timezone;

  // Null if windows of `period` are counted from the Unix epoch.
  const Calendar* calendar_of(Nanos period) const;
  std::string key_description() const;
  // Whether that is its key's only part.
  bool counts_by(KeyPart::Kind kind) const { return key.size() == 1 && key.front().kind == kind; }
  // A host or credentials that a user wrote, as requests give them.
  std::string normalise_key(std::string_view written) const;
};

struct ResponseStyle {
  bool x_ratelimit = true;
  bool ietf_draft = false;
  bool reset_as_unix_time = false;
  int status = 429;
  std::string content_type = "application/json";
  std::string body = R"({"error":"rate limit exceeded"})";
  std::vector<std::pair<std::string, std::string>> extra_headers;
};

// What a route answers by itself, in place of a backend.
struct Reply {
  int status = 200;
  std::vector<std::pair<std::string, std::string>> headers;  // their values may have placeholders
  std::string body;
};

// What one route changes of a limit whose counter it shares with others.
struct RouteTerms {
  std::optional<Cost> cost;
  std::optional<std::uint64_t> capacity;  // its `burst` or `max`
  std::optional<Nanos> wait;
};

struct Route {
  Origin origin;
  bool implied = false;  // stands for a default, and was not written as a route
  RouteMatch match;
  ReadingKinds path_readings = reading::kOptional;  // by which a request may meet it
  std::vector<std::size_t> limits;                  // indexes into Policy::limits
  std::vector<RouteTerms> terms;                    // for each of those, or empty
  std::optional<Mode> mode;
  std::optional<FailMode> fail_mode;
  std::vector<BackendUrl> upstream;
  std::shared_ptr<const JwtVerifier> jwt;
  std::shared_ptr<const ResponseStyle> response;
  std::shared_ptr<const Reply> reply;
};

struct ClientIpRule {
  Origin origin;
  std::vector<Prefix> trusted_proxies;
  std::string header = "X-Forwarded-For";
  bool leftmost = false;
  std::optional<std::uint32_t> trusted_hops;
};

struct Policy {
  bool enabled = true;
  Mode mode = Mode::block;
  FailMode fail_mode = FailMode::local;
  std::vector<Prefix> allow;  // with the entries of allow_files
  std::vector<Prefix> deny;   // with the entries of deny_files
  int ipv4_prefix = 32;
  int ipv6_prefix = 64;
  ClientIpRule client_ip;
  std::shared_ptr<const GeoIp> geoip;  // null without that section
  ReadingKinds path_readings = reading::kOptional;
  std::vector<PacketRule> packets;
  std::vector<Limit> limits;
  std::vector<Route> routes;
  // From envoyproxy/ratelimit's files, by name.
  std::map<std::string, std::shared_ptr<const DescriptorDomain>, std::less<>> domains;
  std::shared_ptr<const ResponseStyle> response = std::make_shared<ResponseStyle>();

  // The addresses that count as one client with `address`.
  Prefix client_of(Address address) const {
    address = address.without_nat64();
    return Prefix::of(address, address.is_v4() ? ipv4_prefix : ipv6_prefix);
  }
  Prefix client_of(Address address, const Limit& limit) const {
    address = address.without_nat64();
    return Prefix::of(address, address.is_v4() ? limit.ipv4_prefix.value_or(ipv4_prefix)
                                               : limit.ipv6_prefix.value_or(ipv6_prefix));
  }
  // Where both the route and the limit set a mode, the more lenient holds.
  Mode mode_of(const Route& route, const Limit& limit) const;
  // Both lists, with Access values.
  std::vector<PrefixTable::Entry> access_entries() const;
};

}  // namespace rlbpf
