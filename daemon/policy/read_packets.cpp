#include <net/if.h>
#include <netinet/in.h>

#include <algorithm>
#include <set>

#include "base/text.hpp"
#include "policy/bounds.hpp"
#include "policy/sections.hpp"

namespace rlbpf {
namespace {

using Protocols = std::vector<std::uint8_t>;

Result<Protocols> parse_protocol(std::string_view text) {
  static const std::vector<std::pair<std::string_view, Protocols>> kByName{
      {"tcp", {IPPROTO_TCP}},
      {"udp", {IPPROTO_UDP}},
      {"icmp", {IPPROTO_ICMP, IPPROTO_ICMPV6}},
      {"icmpv6", {IPPROTO_ICMPV6}},
      {"sctp", {IPPROTO_SCTP}},
      {"gre", {IPPROTO_GRE}},
      {"esp", {IPPROTO_ESP}},
      {"any", {}}};
  if (const auto number = parse_number<std::uint8_t>(text)) return Protocols{*number};
  std::vector<std::string_view> names;
  for (const auto& [name, protocols] : kByName) {
    if (equals_ignoring_case(name, text)) return protocols;
    names.push_back(name);
  }
  return fail("unknown protocol '{}'; {}", printable(text), suggest(text, names));
}

bool has_ports(std::uint8_t protocol) {
  return protocol == IPPROTO_TCP || protocol == IPPROTO_UDP || protocol == IPPROTO_SCTP;
}

std::vector<Prefix> read_addresses(const Value& list) {
  const bool is_given = !list.some_items().empty();
  std::vector<Prefix> prefixes = list.prefixes();
  if (is_given && prefixes.empty()) list.error("names no address");
  return prefixes;
}

Result<std::string> parse_interface_name(std::string_view name) {
  if (name.empty() || name.size() >= IFNAMSIZ)
    return fail("an interface name has from 1 to {} characters", IFNAMSIZ - 1);
  if (name.contains('*') || name.ends_with('+'))
    return fail("wildcards are not supported; list each interface");
  if (std::ranges::any_of(name, [](unsigned char each) { return each <= ' ' || each == '/' || each == ','; }))
    return fail("'{}' is not an interface name; write several as a list, such as [eth0, eth1]",
                printable(name));
  return std::string(name);
}

void read_packet_match(const Value& match, PacketRule& rule) {
  match.allow_fields(
      {"protocol", "ports", "source_ports", "syn", "reply", "sources", "destinations", "interfaces"});
  bool any = false;
  for (const Value& item : match["protocol"].some_items()) {
    const Protocols protocols = item.parsed(parse_protocol).value_or(Protocols{});
    any = any || protocols.empty();
    rule.protocols.insert(rule.protocols.end(), protocols.begin(), protocols.end());
  }
  if (any) rule.protocols.clear();
  rule.ports = read_ports(match["ports"]);
  rule.syn = match["syn"].boolean();
  rule.source_ports = read_ports(match["source_ports"]);
  rule.reply = match["reply"].boolean();
  rule.sources = read_addresses(match["sources"]);
  rule.destinations = read_addresses(match["destinations"]);
  for (const Value& item : match["interfaces"].some_items()) {
    if (auto name = item.required().parsed(parse_interface_name)) rule.interfaces.push_back(std::move(*name));
  }

  if (rule.syn.value_or(false)) {
    if (rule.protocols.empty()) rule.protocols = {IPPROTO_TCP};
    if (rule.protocols != Protocols{IPPROTO_TCP}) match["syn"].error("applies to protocol tcp alone");
  }
  if (!rule.ports.empty() || !rule.source_ports.empty()) {
    if (rule.protocols.empty()) rule.protocols = {IPPROTO_TCP, IPPROTO_UDP, IPPROTO_SCTP};
    if (!std::ranges::all_of(rule.protocols, has_ports))
      match[rule.ports.empty() ? "source_ports" : "ports"].error("only tcp, udp and sctp have ports");
  }
}

std::optional<Window> read_bandwidth(const Value& bandwidth, const Value& burst) {
  const auto bytes = bandwidth.parsed(parse_bandwidth);
  if (!bytes) {
    if (burst && !bandwidth) burst.error("needs bandwidth");
    return std::nullopt;
  }
  if (*bytes < 125 || *bytes > bounds::kBytesPerSecond) {
    bandwidth.error("must be from 1kbit/s to 1Tbit/s");
    return std::nullopt;
  }
  const double capacity = burst.parsed(parse_size).value_or(*bytes);
  if (capacity < 1 || capacity / *bytes > to_seconds(kDay)) {
    burst.error("must be from one byte to a day's worth");
    return std::nullopt;
  }
  return Window{{*bytes, kSecond}, static_cast<std::uint64_t>(capacity)};
}

// Slower than this, the cost of a merged packet could overflow the kernel's arithmetic.
std::optional<Rate> read_packet_rate(const Value& value) {
  const auto rate = read_rate(value);
  if (rate && rate->count * kHour < static_cast<double>(rate->period))
    value.error("a packet rule must allow at least 1/h");
  return rate;
}

void read_count(const Value& item, PacketRule& rule) {
  const Value count = item["count"];
  rule.counts_handshakes = count.choice<bool>({"packets", "handshakes"}).value_or(false);
  if (!rule.counts_handshakes) return;
  if (!rule.syn.value_or(true) || rule.reply.value_or(false)) {
    count.error("handshakes begin with a client's SYN, which this rule does not match");
  } else if (!rule.protocols.empty() && std::ranges::count(rule.protocols, IPPROTO_TCP) == 0) {
    count.error("only tcp has handshakes");
  } else if (item["match"]["protocol"] && rule.protocols.size() > 1) {
    count.error("only tcp has handshakes; give the other protocols a rule of their own");
  }
  if (item["bandwidth"]) item["bandwidth"].error("a rule that counts handshakes has only a rate");
  rule.protocols = {IPPROTO_TCP};
  rule.syn = true;
}

// The kernel goes through these one by one.
void check_conditions(const Value& match, const Policy& policy) {
  std::size_t destinations = 0, source_ports = 0;
  std::set<std::string_view> interfaces;
  for (const PacketRule& rule : policy.packets) {
    interfaces.insert(rule.interfaces.begin(), rule.interfaces.end());
    destinations += rule.destinations.size();
    source_ports += rule.source_ports.size();
  }
  const std::string cause =
      fmt::format("more than the limit of {} over all packet rules", bounds::kPacketConditions);
  if (destinations > bounds::kPacketConditions && match["destinations"]) match["destinations"].error(cause);
  if (source_ports > bounds::kPacketConditions && match["source_ports"]) match["source_ports"].error(cause);
  if (interfaces.size() > bounds::kRuleInterfaces && match["interfaces"]) {
    match["interfaces"].error(fmt::format("more than the limit of {} different names over all packet rules",
                                          bounds::kRuleInterfaces));
  }
}

PacketRule read_rule(const Value& item, const Policy& policy) {
  item.allow_fields({"name", "match", "count", "rate", "burst", "bandwidth", "bandwidth_burst", "new_sources",
                     "mode", "sync"});
  PacketRule rule{.origin = item.origin(),
                  .name = read_name(item["name"].required()),
                  .mode = item["mode"].choice<Mode>(kModeNames).value_or(policy.mode)};
  read_packet_match(item["match"], rule);
  read_count(item, rule);
  if (const auto rate = read_packet_rate(item["rate"])) rule.packets = read_bucket(*rate, item["burst"]);
  if (item["burst"] && !item["rate"])
    item["burst"].error("counts packets and needs rate; bandwidth has bandwidth_burst");
  rule.bytes = read_bandwidth(item["bandwidth"], item["bandwidth_burst"]);
  if (const auto rate = read_packet_rate(item["new_sources"])) rule.new_sources = Window::of(*rate);
  if (!item["rate"] && !item["bandwidth"] && rule.mode != Mode::off)
    item.error("needs rate, bandwidth or both");
  if (item["sync"].choice<bool>({"local", "leased"}).value_or(false)) rule.sync = Sync::leased;
  return rule;
}

}  // namespace

void read_packet_rules(const Value& rules, Policy& policy) {
  for (const Value& item : rules.items()) {
    if (policy.packets.size() == bounds::kPacketRules) {
      item.error(fmt::format("more than the limit of {} packet rules", bounds::kPacketRules));
      return;
    }
    PacketRule rule = read_rule(item, policy);
    if (!rule.name.empty() && std::ranges::count(policy.packets, rule.name, &PacketRule::name) > 0) {
      item["name"].error(fmt::format("another packet rule is already named '{}'", rule.name));
    }
    if (std::ranges::count(kOwnRuleNames, rule.name) > 0)
      item["name"].error("metrics use this name for rlbpf's own rule; choose another");
    policy.packets.push_back(std::move(rule));
    check_conditions(item["match"], policy);
  }
}

}  // namespace rlbpf
