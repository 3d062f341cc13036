#pragma once

#include <optional>
#include <string_view>

#include "base/prefix_table.hpp"
#include "limiter/request.hpp"
#include "policy/policy.hpp"

namespace rlbpf {

struct Client {
  enum class Source {
    peer,       // the other end of the connection
    forwarded,  // vouched for by a trusted proxy
    claimed,    // one that the client can choose
  };
  Address address;
  Source source = Source::peer;
  bool is_unreadable = false;  // a trusted proxy named the client in an unknown form, and is counted instead
};

// One entry of X-Forwarded-For or Forwarded: it may have a port, brackets, quotes or a zone. `ends_in_port`
// settles what the last group of "2001:db8::1:443" is.
std::optional<Address> parse_forwarded_entry(std::string_view entry, bool ends_in_port = false);

// Finds a request's client address, from its peer or from the headers of trusted proxies.
class ClientFinder {
 public:
  explicit ClientFinder(const ClientIpRule& rule) : rule_(rule), trusted_(rule.trusted_proxies) {}

  // Whether this peer's forwarding headers are believed.
  bool trusts(Address peer) const;
  bool is_listed(Address peer) const { return trusted_.contains(peer); }
  Client find(const Request& request) const;

 private:
  ClientIpRule rule_;
  PrefixTable trusted_;
};

}  // namespace rlbpf
