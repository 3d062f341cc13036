#pragma once

#include <absl/container/inlined_vector.h>

#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "limiter/key_table.hpp"
#include "limiter/request.hpp"
#include "limiter/route_finder.hpp"
#include "policy/jwt.hpp"
#include "policy/key_directory.hpp"
#include "policy/policy.hpp"

namespace rlbpf {

// The identity that a limit counts a request under, such as an address or an API key.
struct Key {
  std::string text;  // the values of the key's parts, joined by commas; empty for an address alone
  bool secret = false;
  Prefix address;
  std::string_view id;  // from a keys file

  std::string value() const { return text.empty() ? address.to_string() : text; }
  // Keys with the same id count as one.
  std::uint64_t hash(const KeyTable& table) const;

  // What may be shown and stored: the id, the value, or a digest of a secret.
  std::string label() const;
  bool operator==(const Key&) const = default;
};

struct KeySource {
  const Request& request;
  Prefix client;
  const Claims& claims;
  const JwtVerifier* jwt = nullptr;
  const Route* route = nullptr;           // that names the limit
  const MatchedRoutes* routes = nullptr;  // with the reading of the path by which that route was met
  const GeoIp* geoip = nullptr;
  Address address;  // the client's own, where `client` may be its network
};

struct FoundKey {
  Key key;
  // Another form of a key that is found too, or one of a list. A keys file need know only one of them.
  bool is_alternative = false;
};

struct FoundKeys {
  absl::InlinedVector<FoundKey, 1> keys;
  bool missing = false;  // as most backends read the request
  bool too_many = false;
  bool needs_body = false;  // which is still unread
  bool too_large = false;   // the body, so the key may be in what was not read
};

// A repeated header, cookie or parameter gives a key for each different value, as backends disagree on which
// one counts. A value in an unusual form gives the usual form too, and keeps its own: that is the one which
// a gateway of an earlier release counts in a shared Redis.
FoundKeys find_keys(std::span<const KeyPart> parts, const KeySource& source);

const KeyDirectory::Entry* look_up(const KeyDirectory& directory, const Key& key, const Request& request,
                                   Nanos wall);

}  // namespace rlbpf
