#include "kernel/image.hpp"

#include <absl/container/flat_hash_map.h>
#include <unistd.h>

#include <algorithm>
#include <bit>
#include <cmath>
#include <cstring>
#include <functional>
#include <numeric>

#include "base/crypto.hpp"
#include "base/log.hpp"
#include "kernel/rule_interfaces.hpp"
#include "kernel/socket_traits.hpp"
#include "policy/bounds.hpp"

namespace rlbpf {
namespace {

static_assert(bounds::kPacketRules == RLBPF_MOST_USER_RULES);
static_assert(bounds::kPacketConditions == RLBPF_MOST_CONDITIONS);

// The limits on control packets such as ARP: far more than a link needs, and still no flood.
const Window kControlBucket{{1000, kSecond}, 2000};
const Window kControlNewSources{{10'000, kSecond}, 10'000};
// From this many ticks of depth, the coarse clock errs by at most half a percent of the burst.
constexpr std::uint64_t kTicksForCoarseClock = 200;
// All CPUs together hold at most this fraction of a burst.
constexpr std::uint64_t kLoanFraction = 256;
constexpr std::uint64_t kMostLoan = 1 << 20;

enum class Token { packet, byte };

// The price as a float of 6 and 10 bits, below a digest of the burst.
std::uint32_t terms_of(double price, std::uint64_t capacity) {
  int exponent = 0;
  const double fraction = std::frexp(price, &exponent);
  const auto mantissa = static_cast<std::uint32_t>(fraction * 2048) & 1023;
  return static_cast<std::uint32_t>(rlbpf_mix(capacity) & 255) << 16 | (exponent + 8) << 10 | mantissa;
}

class ImageCompiler {
 public:
  ImageCompiler(const Policy& policy, const rlbpf_ledger_header& ledger, KernelTraits traits, Nanos now)
      : policy_(policy),
        traits_(traits),
        image_{.config = std::make_unique<rlbpf_config>()},
        config_(*image_.config) {
    std::ranges::copy(ledger.seeds, config_.seeds);
    config_.source_sets = ledger.source_sets;
    config_.tick = traits.tick << RLBPF_TIME_SHIFT;
    config_.applied_at = static_cast<std::uint64_t>(now) << RLBPF_TIME_SHIFT;
    config_.v4_mask = to_kernel_address(Address::from_v4(~0U).masked(policy.ipv4_prefix)).low;
    const rlbpf_address v6_mask = to_kernel_address(Address{~0ULL, ~0ULL}.masked(policy.ipv6_prefix));
    config_.v6_mask_high = v6_mask.high;
    config_.v6_mask_low = v6_mask.low;
  }

  KernelImage compile(const std::vector<Prefix>& exempt) && {
    std::vector<PrefixTable::Entry> entries;
    if (policy_.enabled) {
      entries = policy_.access_entries();
      // The longest prefix wins, and a feed that lists one of the daemon's peers must not cut it off.
      const PrefixSet peers(exempt);
      std::erase_if(entries, [&](const PrefixTable::Entry& entry) {
        return entry.value == std::to_underlying(Access::deny) &&
               (policy_.mode == Mode::off || peers.covers(entry.prefix));
      });
      for (const Prefix& prefix : exempt) entries.push_back({prefix, std::to_underlying(Access::allow)});
      for (std::uint32_t index = 0; index < policy_.packets.size(); ++index) {
        add_rule(index, policy_.packets[index]);
        for (const Prefix& prefix : policy_.packets[index].sources)
          entries.push_back({prefix, kFirstRuleValue + index});
      }
      add_host_facts();
    }
    rank_rules();
    add_own_rules();
    add_ranges(std::move(entries));
    return std::move(image_);
  }

 private:
  static constexpr std::uint32_t kFirstRuleValue = std::to_underlying(Access::allow) + 1;

  rlbpf_meter meter_of(const std::optional<Window>& window, Token token, const std::string& name) const {
    if (!window) return {};
    const double price =
        std::ldexp(static_cast<double>(window->rate.period) / window->rate.count, RLBPF_TIME_SHIFT);
    rlbpf_meter meter{.terms = terms_of(price, window->capacity)};
    // As many bits of fraction as leave room to multiply by a loan.
    meter.price_shift = std::clamp(36 - std::ilogb(price), 0, 30);
    meter.price =
        static_cast<std::uint64_t>(std::ceil(std::ldexp(price, static_cast<int>(meter.price_shift))));
    meter.depth = token == Token::packet
                      ? window->capacity * rlbpf_cost(1, meter.price, meter.price_shift)
                      : static_cast<std::uint64_t>(std::ceil(price * static_cast<double>(window->capacity)));
    std::memcpy(&meter.salt, sha256(name).data(), sizeof meter.salt);
    meter.salt ^= config_.seeds[1];
    meter.most_loan = std::min({window->capacity / (kLoanFraction * traits_.cpus), kMostLoan});
    meter.precise = meter.depth < kTicksForCoarseClock * config_.tick;
    return meter;
  }

  void set_buckets(std::uint32_t index, const PacketRule& rule) {
    image_.labels.at(index) = {rule.name, rule.mode};
    if (rule.mode == Mode::off) return;
    config_.rules[index] = {.packets = meter_of(rule.packets, Token::packet, rule.name),
                            .bytes = meter_of(rule.bytes, Token::byte, rule.name + " bytes"),
                            .new_sources = meter_of(rule.new_sources, Token::packet, rule.name + " new"),
                            .enforced = rule.mode == Mode::block,
                            .shared = rule.sync == Sync::leased};
  }

  void add_rule(std::uint32_t index, const PacketRule& rule) {
    set_buckets(index, rule);
    const __u64 bit = 1ULL << index;
    const auto add_to = [bit](__u64& mask) { mask |= bit; };
    config_.any_shared |= config_.rules[index].shared;
    add_to(config_.all_rules);
    if (rule.syn.value_or(true)) add_to(config_.syn_rules);
    if (!rule.syn.value_or(false)) add_to(config_.not_syn_rules);
    if (rule.bytes) add_to(config_.bandwidth_rules);
    if (rule.sources.empty()) add_to(config_.unlisted_rules);
    if (rule.protocols.empty()) std::ranges::for_each(config_.protocol_rules, add_to);
    for (const std::uint8_t protocol : rule.protocols) add_to(config_.protocol_rules[protocol]);
    if (rule.ports.empty()) {
      add_to(config_.portless_rules);
      std::ranges::for_each(config_.port_rules, add_to);
    }
    for (const PortRange range : rule.ports) {
      std::for_each(config_.port_rules + range.first, config_.port_rules + range.last + 1, add_to);
    }
    add_conditions(bit, rule);
    if (rule.counts_handshakes && rule.mode != Mode::off) {
      add_to(config_.handshake_rules);
      config_.sent_sequence_at = sent_sequence_offset().value_or(0);
    }
  }

  void add_conditions(__u64 bit, const PacketRule& rule) {
    for (const Prefix& prefix : rule.destinations) {
      const Address last = prefix.last();
      const Address mask{~(prefix.first.high ^ last.high), ~(prefix.first.low ^ last.low)};
      config_.destinations[config_.destination_count++] = {to_kernel_address(prefix.first),
                                                           to_kernel_address(mask), !prefix.is_v4(), bit};
      config_.destination_rules |= bit;
    }
    for (const PortRange range : rule.source_ports) {
      config_.source_ports[config_.source_port_count++] = {range.first, range.last, bit};
      config_.source_port_rules |= bit;
    }
    if (rule.reply) (*rule.reply ? config_.reply_rules : config_.not_reply_rules) |= bit;
    if (!rule.interfaces.empty()) config_.interface_rules |= bit;
    config_.conditional_rules =
        config_.destination_rules | config_.source_port_rules | config_.reply_rules | config_.not_reply_rules;
  }

  // What the rules' conditions need to know of this host.
  void add_host_facts() {
    if ((config_.reply_rules | config_.not_reply_rules) != 0) {
      const PortRange local = local_port_range();
      config_.first_local_port = local.first;
      config_.last_local_port = local.last;
    }
    const auto devices = find_rule_devices(policy_);
    if (!devices) return log::error("rules that name interfaces match nothing: {}", devices.error());
    for (const auto& [index, rules] : *devices)
      config_.interfaces[config_.interface_count++] = {index, rules};
  }

  // Orders the rules by strictness, which mostly is the time that a full-sized packet takes to earn.
  void rank_rules() {
    constexpr std::uint64_t kFullPacketBytes = 1500;
    const auto strictness = [this](std::uint8_t index) {
      const rlbpf_rule& rule = config_.rules[index];
      // A rule that counts handshakes refuses every packet that it has to guess at.
      return std::tuple(rule.enforced, config_.handshake_rules >> index & 1,
                        std::max(rlbpf_cost(1, rule.packets.price, rule.packets.price_shift),
                                 rlbpf_cost(kFullPacketBytes, rule.bytes.price, rule.bytes.price_shift)));
    };
    std::iota(std::begin(config_.strictest_first), std::end(config_.strictest_first), 0);
    std::ranges::stable_sort(config_.strictest_first, std::greater(), strictness);
  }

  void add_own_rules() {
    const auto own_name = [](int index) {
      return std::string(kOwnRuleNames.at(index - RLBPF_MOST_USER_RULES));
    };
    const bool guards_table = std::ranges::any_of(
        policy_.packets, [](const PacketRule& rule) { return rule.new_sources.has_value(); });
    for (const int index : {RLBPF_RULE_NEIGHBOURS, RLBPF_RULE_PATH_MTU}) {
      set_buckets(index, {.name = own_name(index),
                          .packets = kControlBucket,
                          .new_sources = guards_table ? std::optional(kControlNewSources) : std::nullopt});
    }
    for (const int index : {RLBPF_RULE_DENY, RLBPF_RULE_ALLOW, RLBPF_RULE_UNMATCHED, RLBPF_RULE_BAN})
      image_.labels.at(index).name = own_name(index);
    image_.labels[RLBPF_RULE_DENY].mode = policy_.mode;
    config_.bans_enforced = policy_.enabled;
    config_.deny_enforced = policy_.mode == Mode::block;
  }

  std::uint32_t nested_class(std::uint32_t outer, std::uint32_t own) {
    rlbpf_address_class address_class = image_.address_classes[outer];
    if (own >= kFirstRuleValue) {
      address_class.rules |= 1ULL << (own - kFirstRuleValue);
    } else if (own == std::to_underlying(Access::allow)) {
      address_class.list = RLBPF_RULE_ALLOW;
    } else {
      address_class.list = RLBPF_RULE_DENY;
    }
    const auto [known, is_new] =
        class_indexes_.try_emplace({address_class.rules, address_class.list}, image_.address_classes.size());
    if (is_new) image_.address_classes.push_back(address_class);
    return known->second;
  }

  void add_ranges(std::vector<PrefixTable::Entry> entries) {
    image_.address_classes = {{config_.unlisted_rules, RLBPF_RULE_UNMATCHED}};
    const PrefixTable table(std::move(entries), [this](std::uint32_t outer, std::uint32_t own) {
      return nested_class(outer, own);
    });
    for (const auto& range : table.v4()) image_.v4_ranges.push_back({range.start, range.value});
    for (const auto& range : table.v6())
      image_.v6_ranges.push_back({range.start.high, range.start.low, range.value});
    const auto listed = [](const auto& ranges) {
      return ranges.size() > 1 || ranges.front().class_index != 0 ? ranges.size() : 0;
    };
    config_.v4_ranges = listed(image_.v4_ranges);
    config_.v6_ranges = listed(image_.v6_ranges);

    const int index_bits = std::clamp(static_cast<int>(std::bit_width(image_.v4_ranges.size())) + 2, 8, 20);
    config_.v4_index_shift = 32 - index_bits;
    std::uint32_t range = 0;
    const auto range_of = [&](std::uint64_t address) {
      while (range + 1 < image_.v4_ranges.size() && image_.v4_ranges[range + 1].start <= address) ++range;
      return range;
    };
    for (std::uint64_t top = 0; top < 1ULL << index_bits; ++top) {
      const std::uint32_t first = range_of(top << config_.v4_index_shift);
      image_.spans.push_back({first, range_of(((top + 1) << config_.v4_index_shift) - 1)});
    }
    image_.spans.push_back({0, static_cast<std::uint32_t>(image_.v6_ranges.size() - 1)});
  }

  const Policy& policy_;
  KernelTraits traits_;
  KernelImage image_;
  rlbpf_config& config_;
  absl::flat_hash_map<std::pair<__u64, __u64>, std::uint32_t> class_indexes_;
};

}  // namespace

KernelTraits KernelTraits::of_host() {
  timespec step{};
  clock_getres(CLOCK_MONOTONIC_COARSE, &step);
  return {step.tv_nsec, static_cast<unsigned>(sysconf(_SC_NPROCESSORS_ONLN))};
}

KernelImage compile_image(const Policy& policy, const std::vector<Prefix>& exempt,
                          const rlbpf_ledger_header& ledger, KernelTraits traits, Nanos now) {
  return ImageCompiler(policy, ledger, traits, now).compile(exempt);
}

rlbpf_address to_kernel_address(Address address) { return std::bit_cast<rlbpf_address>(address.bytes()); }

}  // namespace rlbpf
