#include "limiter/client_address.hpp"

#include <absl/container/inlined_vector.h>

#include <algorithm>
#include <ranges>

#include "base/text.hpp"

namespace rlbpf {

namespace {

// Takes the last item off a list, minding quotes. From the right, as proxies write there: a quote that the
// client left open cannot swallow their words.
std::string_view take_last_item(std::string_view& list, char separator) {
  std::size_t start = list.size();
  for (bool quoted = false; start > 0 && (quoted || list[start - 1] != separator); --start) {
    if (list[start - 1] != '"') continue;
    std::size_t backslashes = 0;
    while (backslashes + 1 < start && list[start - 2 - backslashes] == '\\') ++backslashes;
    if (backslashes % 2 == 0) quoted = !quoted;
  }
  const std::string_view item = trim(list.substr(start));
  list = list.substr(0, start > 0 ? start - 1 : 0);
  return item;
}

}  // namespace

std::optional<Address> parse_forwarded_entry(std::string_view entry, bool ends_in_port) {
  int clients_named = 0;
  for (std::string_view pairs = entry.contains('=') ? entry : ""; !pairs.empty();) {
    const std::string_view pair = take_last_item(pairs, ';');
    if (!starts_with_ignoring_case(pair, "for=")) continue;
    if (++clients_named > 1) return std::nullopt;
    entry = pair.substr(4);
  }
  entry = trim(entry);
  if (entry.size() >= 2 && entry.front() == '"' && entry.back() == '"')
    entry = entry.substr(1, entry.size() - 2);
  auto parts = split_host_port(entry);
  if (!parts || !std::ranges::all_of(parts->port, is_digit)) return std::nullopt;
  if (!parts->host.contains(':')) return Address::parse(parts->host);
  const auto whole = Address::parse(parts->host.substr(0, parts->host.find('%')));
  const std::size_t colon = entry.rfind(':');
  if (entry.starts_with('[') || (whole && !ends_in_port) ||
      !parse_number<std::uint16_t>(entry.substr(colon + 1)))
    return whole;
  const auto before_port = Address::parse(entry.substr(0, colon));
  return before_port ? before_port : whole;
}

bool ClientFinder::trusts(Address peer) const {
  // A count of hops with no list says that every peer is a proxy.
  if (trusted_.empty()) return rule_.trusted_hops.value_or(0) > 0;
  return trusted_.contains(peer);
}

Client ClientFinder::find(const Request& request) const {
  Client client{request.peer};
  if (!trusts(request.peer) || rule_.trusted_hops == 0U) return client;
  // A proxy that no list protects can be made to pass on a request with no address.
  if (trusted_.empty()) client.source = Client::Source::claimed;

  absl::InlinedVector<std::string_view, 8> entries;
  for (const Header& header : request.headers) {
    if (!equals_ignoring_case(header.name, rule_.header)) continue;
    const std::size_t first = entries.size();
    for (std::string_view rest = header.value; !rest.empty();) {
      if (const std::string_view entry = take_last_item(rest, ','); !entry.empty()) entries.push_back(entry);
    }
    std::reverse(entries.begin() + first, entries.end());
  }
  if (entries.empty()) return client;

  const bool ends_in_port = equals_ignoring_case(rule_.header, "CloudFront-Viewer-Address");
  const auto unreadable = [&] { return Client{client.address, client.source, true}; };
  if (rule_.leftmost) {
    for (const std::string_view entry : entries) {
      if (const auto address = parse_forwarded_entry(entry, ends_in_port))
        return {*address, Client::Source::claimed};
    }
    return unreadable();
  }
  if (rule_.trusted_hops) {
    const std::size_t hops = std::min<std::size_t>(*rule_.trusted_hops, entries.size());
    const auto address = parse_forwarded_entry(entries[entries.size() - hops], ends_in_port);
    const bool vouched = !trusted_.empty() && hops == *rule_.trusted_hops;
    return address ? Client{*address, vouched ? Client::Source::forwarded : Client::Source::claimed}
                   : unreadable();
  }
  // Whatever lies beyond an unreadable entry is the client's own word, so the walk stops there.
  for (const std::string_view entry : std::views::reverse(entries)) {
    const auto address = parse_forwarded_entry(entry, ends_in_port);
    if (!address) return unreadable();
    client = {*address, Client::Source::forwarded};
    if (!trusted_.contains(*address)) break;
  }
  return client;
}

}  // namespace rlbpf
