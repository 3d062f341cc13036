#include "fleet/cluster.hpp"

#include <algorithm>
#include <boost/crc.hpp>

#include "base/text.hpp"

namespace rlbpf {
namespace {

constexpr Nanos kUrgentRefresh = 250 * kMillisecond;
constexpr Nanos kRoutineRefresh = 5 * kSecond;
constexpr Nanos kIdleMemberLife = 10 * kSecond;

// A server that does not know its own address leaves the host out.
RedisNode node_at(std::string_view host, long long port, const RedisNode& from) {
  return {host.empty() || host == "?" ? from.host : std::string(host), static_cast<std::uint16_t>(port)};
}

}  // namespace

std::size_t slot_of(std::string_view key) {
  const std::size_t open = key.find('{');
  const std::size_t close = key.find('}', open);
  if (close != std::string_view::npos && close > open + 1) key = key.substr(open + 1, close - open - 1);
  boost::crc_xmodem_t crc;
  crc.process_bytes(key.data(), key.size());
  return crc.checksum() % kClusterSlots;
}

Cluster::Cluster(RedisContext& context, const RedisUrl& url, std::string probe_prefix)
    : context_(context), login_(url.login), probe_prefix_(std::move(probe_prefix)), owners_(kClusterSlots) {
  for (const RedisNode& node : url.nodes)
    seeds_.push_back(std::make_unique<RedisLink>(context, node, login_, ""));
}

Cluster::Member& Cluster::member(const RedisNode& node, const std::string& probe_key) {
  Member& found = members_[node];
  if (!found.link) found.link = std::make_unique<RedisLink>(context_, node, login_, probe_key);
  found.needed_at = context_.loop.now().steady;
  return found;
}

std::string Cluster::probe_key_within(std::size_t first, std::size_t last) const {
  for (std::size_t suffix = 0;; ++suffix) {
    std::string key = fmt::format("{}:{}", probe_prefix_, suffix);
    if (const std::size_t slot = slot_of(key); slot >= first && slot <= last) return key;
  }
}

// "MOVED 3999 127.0.0.1:6381"
RedisLink* Cluster::follow(std::string_view redirection, const RedisNode& from) {
  const bool moved = take_until(redirection, ' ') == "MOVED";
  const auto slot = parse_number<std::size_t>(take_until(redirection, ' '));
  const std::size_t colon = redirection.rfind(':');
  const auto port = parse_number<std::uint16_t>(redirection.substr(colon + 1));
  if (!slot || *slot >= kClusterSlots || !port || colon == std::string_view::npos) return nullptr;
  RedisLink* link = member(node_at(redirection.substr(0, colon), *port, from), "").link.get();
  if (moved) {
    owners_[*slot] = link;
    stale_ = true;
  }
  return link;
}

RedisHealth Cluster::health() const {
  RedisHealth health{.whole = true};
  for (const auto& [node, member] : members_) {
    if (!member.has_slots) continue;
    health.usable |= member.link->ready();
    health.whole &= member.link->ready();
    if (!member.link->failure().empty()) health.trouble = node.to_string() + ": " + member.link->failure();
  }
  health.whole &= health.usable;
  health.masters = std::max<std::size_t>(
      1, std::ranges::count_if(members_, [](const auto& each) { return each.second.has_slots; }));
  if (!health.usable && health.trouble.empty()) {
    health.trouble = std::ranges::any_of(seeds_, &RedisLink::usable)
                         ? trouble_
                         : "no node answers: " + seeds_.front()->failure();
  }
  return health;
}

void Cluster::tend() {
  const Nanos now = context_.loop.now().steady;
  for (const auto& seed : seeds_) seed->tend();
  for (auto entry = members_.begin(); entry != members_.end();) {
    Member& member = entry->second;
    if (member.has_slots || now - member.needed_at < kIdleMemberLife) {
      member.link->tend();
      ++entry;
    } else {
      std::ranges::replace(owners_, member.link.get(), nullptr);
      const auto leaving = std::move(member.link);
      entry = members_.erase(entry);
    }
  }
  if (now - asked_at_ >= (stale_ || !health().whole ? kUrgentRefresh : kRoutineRefresh)) ask_for_slots();
}

void Cluster::ask_for_slots() {
  std::vector<RedisLink*> ready;
  for (const auto& seed : seeds_) {
    if (seed->ready()) ready.push_back(seed.get());
  }
  for (const auto& [node, member] : members_) {
    if (member.link->ready()) ready.push_back(member.link.get());
  }
  if (ready.empty()) return;
  RedisLink* asked = ready[turn_++ % ready.size()];
  asked_at_ = context_.loop.now().steady;
  asked->send({"CLUSTER", "SLOTS"}, [this, asked](const redisReply* reply) {
    if (is_array(reply, 1)) {
      read_slots(*reply, asked->node());
    } else if (reply != nullptr) {
      trouble_ =
          reply->type == REDIS_REPLY_ERROR ? printable(text_of(*reply)) : "the cluster has assigned no slots";
    }
  });
}

void Cluster::read_slots(const redisReply& ranges, const RedisNode& from) {
  stale_ = false;
  trouble_.clear();
  std::ranges::fill(owners_, nullptr);
  for (auto& [node, member] : members_) member.has_slots = false;
  for (const redisReply* range : std::span(ranges.element, ranges.elements)) {
    if (!is_array(range, 3) || !is_array(range->element[2], 2)) continue;
    const auto first = static_cast<std::size_t>(range->element[0]->integer);
    const auto last = static_cast<std::size_t>(range->element[1]->integer);
    if (first > last || last >= kClusterSlots) continue;
    const redisReply& master = *range->element[2];
    const RedisNode node = node_at(text_of(*master.element[0]), master.element[1]->integer, from);
    if (!members_.contains(node) || !members_[node].has_slots) {
      const std::string probe_key = probe_key_within(first, last);
      member(node, probe_key).link->set_probe_key(probe_key);
      members_[node].has_slots = true;
    }
    std::ranges::fill(std::span(owners_).subspan(first, last - first + 1), members_[node].link.get());
  }
  context_.on_change();
}

}  // namespace rlbpf
