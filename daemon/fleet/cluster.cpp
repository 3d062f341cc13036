#include "fleet/cluster.hpp"

#include <algorithm>
#include <boost/crc.hpp>

#include "base/text.hpp"

namespace rlbpf {
namespace {

constexpr Nanos kUrgentRefresh = 250 * kMillisecond;
constexpr Nanos kRoutineRefresh = 5 * kSecond;
constexpr Nanos kIdleMemberLife = 10 * kSecond;

// An empty host means that of the server which answers. "?" means one that it cannot name.
std::optional<RedisNode> node_at(std::string_view host, std::optional<std::int64_t> port,
                                 const RedisNode& from) {
  if (host == "?" || !port || *port < 1 || *port > UINT16_MAX) return std::nullopt;
  return RedisNode{host.empty() ? from.host : std::string(host), static_cast<std::uint16_t>(*port)};
}

// [host, port, id, [name, value...]]. A node that should be known by a name and has none still tells its
// "ip".
std::optional<RedisNode> node_of(const redisReply& entry, const RedisNode& from) {
  std::string_view host = text_of(*entry.element[0]);
  if (host == "?" && entry.elements > 3 && is_array(entry.element[3], 2)) {
    const redisReply& fields = *entry.element[3];
    for (std::size_t i = 0; i + 1 < fields.elements; i += 2) {
      if (text_of(*fields.element[i]) == "ip") host = text_of(*fields.element[i + 1]);
    }
  }
  return node_at(host, integer_of(*entry.element[1]), from);
}

std::optional<std::size_t> slot_fixed_by(const std::string& prefix) {
  const std::size_t slot = slot_of(prefix + "0");
  return slot == slot_of(prefix + "1") ? std::optional(slot) : std::nullopt;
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
    : context_(context),
      login_(url.login),
      probe_prefix_(std::move(probe_prefix)),
      only_slot_(slot_fixed_by(probe_prefix_)),
      owners_(kClusterSlots) {
  for (const RedisNode& node : url.nodes)
    seeds_.push_back(std::make_unique<RedisLink>(context, node, login_, ""));
}

Cluster::Member& Cluster::member(const RedisNode& node, const std::string& probe_key) {
  Member& found = members_[node];
  if (!found.link) found.link = std::make_unique<RedisLink>(context_, node, login_, probe_key);
  found.needed_at = context_.loop.now().steady;
  return found;
}

std::string Cluster::probe_key_among(std::size_t first, std::size_t last) const {
  for (std::size_t suffix = 0; suffix < 64 * kClusterSlots; ++suffix) {
    std::string key = fmt::format("{}:{}", probe_prefix_, suffix);
    if (const std::size_t slot = slot_of(key); slot >= first && slot <= last) return key;
  }
  return "";
}

// "MOVED 3999 127.0.0.1:6381"
RedisLink* Cluster::follow(std::string_view redirection, const RedisNode& from) {
  const bool moved = take_until(redirection, ' ') == "MOVED";
  const auto slot = parse_number<std::size_t>(take_until(redirection, ' '));
  const std::size_t colon = redirection.rfind(':');
  if (!slot || *slot >= kClusterSlots || colon == std::string_view::npos) return nullptr;
  stale_ |= moved;
  const auto node =
      node_at(redirection.substr(0, colon), parse_number<std::int64_t>(redirection.substr(colon + 1)), from);
  if (!node) return nullptr;
  RedisLink* link = member(*node, "").link.get();
  if (moved) owners_[*slot] = link;
  return link;
}

RedisHealth Cluster::health() const {
  RedisHealth health{.healthy = trouble_.empty(), .trouble = trouble_};
  std::size_t masters = 0;
  bool is_down = false;
  for (const auto& [node, member] : members_) {
    if (!member.has_slots) continue;
    ++masters;
    health.usable |= member.link->ready();
    health.healthy &= member.link->is_healthy();
    const std::string& failure = member.link->failure();
    if (failure.contains("CLUSTERDOWN")) {
      is_down = true;
    } else if (!failure.empty()) {
      health.trouble = node.to_string() + ": " + failure;
    }
  }
  health.healthy &= health.usable;
  health.masters = std::max<std::size_t>(1, masters);
  if (is_down) {
    health.trouble += health.trouble.empty() ? "" : "; ";
    health.trouble += "CLUSTERDOWN: one lost master stops all, unless cluster-require-full-coverage is no";
  }
  if (!health.usable && health.trouble.empty() && std::ranges::none_of(seeds_, &RedisLink::usable))
    health.trouble = "no node answers: " + seeds_.front()->failure();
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
  if (now - asked_at_ >= (stale_ || !health().healthy ? kUrgentRefresh : kRoutineRefresh)) ask_for_slots();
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
    } else if (reply != nullptr && reply->type == REDIS_REPLY_ERROR) {
      trouble_ = "CLUSTER SLOTS: " + printable(text_of(*reply));
    } else if (reply != nullptr && !health().usable) {
      trouble_ = "the cluster has assigned no slots";
    }
  });
}

void Cluster::read_slots(const redisReply& ranges, const RedisNode& from) {
  stale_ = false;
  std::ranges::fill(owners_, nullptr);
  for (auto& [node, member] : members_) member.has_slots = false;
  for (const redisReply* range : std::span(ranges.element, ranges.elements)) {
    if (!is_array(range, 3) || !is_array(range->element[2], 2)) continue;
    const auto first = static_cast<std::size_t>(integer_of(*range->element[0]).value_or(-1));
    const auto last = static_cast<std::size_t>(integer_of(*range->element[1]).value_or(-1));
    const std::optional<RedisNode> node = node_of(*range->element[2], from);
    if (!node || first > last || last >= kClusterSlots) continue;
    if (only_slot_ && (*only_slot_ < first || *only_slot_ > last)) continue;
    if (!members_.contains(*node) || !members_[*node].has_slots) {
      const std::string probe_key = probe_key_among(first, last);
      member(*node, probe_key).link->set_probe_key(probe_key);
      members_[*node].has_slots = true;
    }
    std::ranges::fill(std::span(owners_).subspan(first, last - first + 1), members_[*node].link.get());
  }
  for (auto& [node, member] : members_) {
    if (!member.has_slots) member.link->set_probe_key("");
  }
  const bool is_covered =
      only_slot_ ? owners_[*only_slot_] != nullptr : std::ranges::count(owners_, nullptr) == 0;
  trouble_ = is_covered ? "" : "some slots have no master, or one whose address the cluster does not tell";
  context_.on_change();
}

}  // namespace rlbpf
