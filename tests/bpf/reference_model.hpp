// What a policy means for a packet, in the plainest terms: lists searched in order and buckets of tokens.
#pragma once

#include <algorithm>
#include <map>
#include <tuple>

#include "harness.hpp"

namespace rlbpf::test {

struct PacketFacts {
  Address source;
  std::uint8_t protocol = 0;
  std::optional<std::uint16_t> port;
  bool opens = false;
  std::int64_t bytes = 0;
};

class ReferenceModel {
 public:
  struct Count {
    std::uint64_t within = 0;
    std::uint64_t over = 0;
  };

  explicit ReferenceModel(Policy policy) : policy_(std::move(policy)) {}

  Verdict decide(const PacketFacts& packet, Nanos now) {
    const int allowed = longest_match(policy_.allow, packet.source);
    const int denied = longest_match(policy_.deny, packet.source);
    if (denied > allowed) return conclude("deny", false, Mode::block);
    if (allowed >= 0) return conclude("allow", true, Mode::block);
    for (const PacketRule& rule : policy_.packets) {
      if (matches(rule, packet))
        return conclude(rule.name, rule.mode == Mode::off || pay(rule, packet, now), rule.mode);
    }
    return conclude("unmatched", true, Mode::block);
  }

  const std::map<std::string, Count>& counts() const { return counts_; }

 private:
  struct Bucket {
    Nanos credit = 0;  // tokens, as the time that they took to earn
    Nanos filled_at = 0;
  };

  static int longest_match(const std::vector<Prefix>& list, Address source) {
    int longest = -1;
    for (const Prefix& prefix : list) {
      if (prefix.contains(source)) longest = std::max(longest, prefix.length);
    }
    return longest;
  }

  static bool matches(const PacketRule& rule, const PacketFacts& packet) {
    const auto has_port = [&](PortRange range) {
      return packet.port && range.first <= *packet.port && *packet.port <= range.last;
    };
    return (rule.protocols.empty() || std::ranges::count(rule.protocols, packet.protocol) > 0) &&
           (rule.ports.empty() || std::ranges::any_of(rule.ports, has_port)) &&
           (rule.sources.empty() || longest_match(rule.sources, packet.source) >= 0) &&
           rule.syn.value_or(packet.opens) == packet.opens;
  }

  bool pay(const PacketRule& rule, const PacketFacts& packet, Nanos now) {
    std::vector<std::pair<Bucket*, Nanos>> charges;
    for (const bool in_bytes : {false, true}) {
      const std::optional<Window>& window = in_bytes ? rule.bytes : rule.packets;
      if (!window) continue;
      const auto price = static_cast<Nanos>(window->rate.period / window->rate.count);
      Bucket& bucket = buckets_[{rule.name, policy_.client_of(packet.source), in_bytes}];
      bucket = {std::min<Nanos>(bucket.credit + now - bucket.filled_at, price * window->capacity), now};
      charges.emplace_back(&bucket, in_bytes ? price * packet.bytes : price);
      if (bucket.credit < charges.back().second) return false;
    }
    for (const auto& [bucket, cost] : charges) bucket->credit -= cost;
    return true;
  }

  Verdict conclude(const std::string& rule, bool within, Mode mode) {
    ++(within ? counts_[rule].within : counts_[rule].over);
    return within || mode != Mode::block ? Verdict::pass : Verdict::drop;
  }

  Policy policy_;
  std::map<std::tuple<std::string, Prefix, bool>, Bucket> buckets_;
  std::map<std::string, Count> counts_;
};

}  // namespace rlbpf::test
