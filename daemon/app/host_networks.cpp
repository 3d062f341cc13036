#include "app/host_networks.hpp"

#include <ifaddrs.h>
#include <net/if.h>

#include <algorithm>
#include <bit>
#include <iterator>

#include "base/files.hpp"
#include "base/text.hpp"

namespace rlbpf {
namespace {

// Behind a local stub, the real resolvers are in the stub's own file.
constexpr std::array kResolverFiles{"/etc/resolv.conf", "/run/systemd/resolve/resolv.conf",
                                    "/run/NetworkManager/no-stub-resolv.conf", "/run/dnsmasq/resolv.conf"};
constexpr std::array kLeaseFolders{"/run/systemd/netif/leases", "/run/NetworkManager/devices",
                                   "/var/lib/dhcp", "/var/lib/dhclient", "/var/lib/dhcpcd"};

std::string read_host_file(const std::string& path) { return read_file(path, 1 << 20).value_or(""); }

// Each address that follows one of `names` on a line that is no comment.
std::vector<Address> addresses_named(std::string_view text, std::initializer_list<std::string_view> names) {
  std::vector<Address> addresses;
  while (!text.empty()) {
    const std::string_view line = take_until(text, '\n');
    const auto words = split_any(line.substr(0, line.find_first_of("#;%")), " \t\r=");
    for (std::size_t i = 1; i < words.size(); ++i) {
      if (std::ranges::find(names, words[i - 1]) == names.end()) continue;
      if (const auto address = Address::parse(words[i])) addresses.push_back(*address);
    }
  }
  return addresses;
}

// dhcpcd stores the server's message as it came (RFC 2131).
std::optional<Address> server_in_dhcp_message(std::string_view message) {
  constexpr std::size_t kCookieAt = 236;
  constexpr std::string_view kCookie = "\x63\x82\x53\x63";
  constexpr char kPad = 0, kServerIdentifier = 54;
  if (message.size() < kCookieAt || !message.substr(kCookieAt).starts_with(kCookie)) return std::nullopt;
  for (std::size_t at = kCookieAt + kCookie.size(); at + 6 <= message.size();) {
    if (message[at] == kServerIdentifier) return Address::from_bytes(&message[at + 2], 4);
    at += message[at] == kPad ? 1 : 2 + static_cast<std::uint8_t>(message[at + 1]);
  }
  return std::nullopt;
}

std::optional<Address> server_in_lease(std::string_view lease) {
  const auto named = addresses_named(lease, {"SERVER_ADDRESS", "dhcp-server-identifier",
                                             "dhcp_server_identifier", "dhcp4.dhcp_server_identifier"});
  // dhclient appends each new lease to the old ones.
  return named.empty() ? server_in_dhcp_message(lease) : named.back();
}

bool add_dhcp_servers(std::vector<HostNetwork>& found) {
  const std::size_t before = found.size();
  for (const std::string folder : kLeaseFolders) {
    for (const std::string& name : list_folder(folder).value_or(std::vector<std::string>())) {
      // A DHCP server on this host keeps its clients' leases there.
      if (name.starts_with("dhcpd")) continue;
      if (const auto server = server_in_lease(read_host_file(folder + "/" + name)))
        found.push_back({Prefix::single(*server), HostNetwork::Kind::dhcp_server});
    }
  }
  return found.size() > before;
}

bool add_resolvers(std::vector<HostNetwork>& found) {
  const std::size_t before = found.size();
  for (const char* file : kResolverFiles) {
    for (const Address resolver : addresses_named(read_host_file(file), {"nameserver"}))
      found.push_back({Prefix::single(resolver), HostNetwork::Kind::resolver});
  }
  return found.size() > before;
}

bool add_interface_networks(std::vector<HostNetwork>& found) {
  ifaddrs* list = nullptr;
  if (getifaddrs(&list) != 0) return false;
  const auto is_ip = [](const sockaddr* address) {
    return address != nullptr && (address->sa_family == AF_INET || address->sa_family == AF_INET6);
  };
  for (const ifaddrs* each = list; each != nullptr; each = each->ifa_next) {
    if (!is_ip(each->ifa_addr) || !is_ip(each->ifa_netmask)) continue;
    const Address own = Endpoint::from_sockaddr(each->ifa_addr).address;
    if (own.is_loopback()) continue;
    const Address mask = Endpoint::from_sockaddr(each->ifa_netmask).address;
    const int length =
        own.is_v4() ? std::popcount(mask.v4()) : std::popcount(mask.high) + std::popcount(mask.low);
    const bool has_peer = (each->ifa_flags & IFF_POINTOPOINT) != 0 && is_ip(each->ifa_dstaddr);
    const Prefix network =
        Prefix::of(has_peer ? Endpoint::from_sockaddr(each->ifa_dstaddr).address : own, length);
    found.push_back({Prefix::single(own), HostNetwork::Kind::address});
    if (length > 0 && network != Prefix::single(own)) found.push_back({network, HostNetwork::Kind::network});
  }
  freeifaddrs(list);
  return true;
}

}  // namespace

std::vector<HostNetwork> find_host_networks(const std::vector<HostNetwork>& earlier) {
  using enum HostNetwork::Kind;
  constexpr Address kLocalhost = Address::from_v4(0x7f000001);
  std::vector<HostNetwork> found{{Prefix::of(kLocalhost, 8), loopback},
                                 {Prefix::single(kLocalhost), loopback},
                                 {Prefix::single({0, 1}), loopback}};
  const auto keep_earlier = [&](HostNetwork::Kind kind) {
    std::ranges::copy_if(earlier, std::back_inserter(found),
                         [&](const HostNetwork& each) { return each.kind == kind; });
  };
  if (!add_interface_networks(found)) {
    keep_earlier(network);
    keep_earlier(address);
  }
  if (!add_resolvers(found)) keep_earlier(resolver);
  // A host that has lost its lease needs the server most.
  if (!add_dhcp_servers(found)) keep_earlier(dhcp_server);
  std::ranges::sort(found);
  found.erase(std::ranges::unique(found).begin(), found.end());
  return found;
}

}  // namespace rlbpf
