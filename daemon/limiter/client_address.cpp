#include "limiter/client_address.hpp"

#include <absl/container/inlined_vector.h>

#include <algorithm>
#include <ranges>

#include "base/text.hpp"

namespace rlbpf {

std::optional<Address> parse_forwarded_entry(std::string_view entry) {
  for (std::string_view pairs = entry; pairs.contains('=');) {
    const std::string_view pair = trim(take_until(pairs, ';'));
    if (starts_with_ignoring_case(pair, "for=")) entry = pair.substr(4);
  }
  entry = trim(entry);
  if (entry.size() >= 2 && entry.front() == '"' && entry.back() == '"')
    entry = entry.substr(1, entry.size() - 2);
  auto parts = split_host_port(entry);
  if (!parts || !std::ranges::all_of(parts->port, is_digit)) return std::nullopt;
  return Address::parse(parts->host.contains(':') ? take_until(parts->host, '%') : parts->host);
}

bool ClientFinder::trusts(Address peer) const {
  // A count of hops with no list says that every peer is a proxy.
  if (trusted_.empty()) return rule_.trusted_hops.value_or(0) > 0;
  return trusted_.contains(peer);
}

Client ClientFinder::find(const Request& request) const {
  Client client{request.peer};
  if (!trusts(request.peer) || rule_.trusted_hops == 0U) return client;

  absl::InlinedVector<std::string_view, 8> entries;
  for (const Header& header : request.headers) {
    if (!equals_ignoring_case(header.name, rule_.header)) continue;
    for (std::string_view rest = header.value; !rest.empty();) {
      if (const std::string_view entry = trim(take_until(rest, ',')); !entry.empty())
        entries.push_back(entry);
    }
  }
  if (entries.empty()) return client;

  if (rule_.leftmost) {
    for (const std::string_view entry : entries) {
      if (const auto address = parse_forwarded_entry(entry)) return {*address, Client::Source::claimed};
    }
    return client;
  }
  if (rule_.trusted_hops) {
    const std::size_t hops = std::min<std::size_t>(*rule_.trusted_hops, entries.size());
    const auto address = parse_forwarded_entry(entries[entries.size() - hops]);
    const bool vouched = !trusted_.empty() && hops == *rule_.trusted_hops;
    return address ? Client{*address, vouched ? Client::Source::forwarded : Client::Source::claimed} : client;
  }
  // Whatever lies beyond an unreadable entry is the client's own word, so the walk stops there.
  for (const std::string_view entry : std::views::reverse(entries)) {
    const auto address = parse_forwarded_entry(entry);
    if (!address) break;
    client = {*address, Client::Source::forwarded};
    if (!trusted_.contains(*address)) break;
  }
  return client;
}

}  // namespace rlbpf
