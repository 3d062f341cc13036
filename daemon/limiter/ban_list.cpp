#include "limiter/ban_list.hpp"

#include <algorithm>
#include <mutex>

namespace rlbpf {

Nanos BanList::time_left(Address address, Nanos now) const {
  if (size() == 0) return 0;
  const std::shared_lock lock(mutex_);
  const Address client = address.without_nat64();
  Nanos left = 0;
  for (const auto& [kind, count] : lengths_) {
    const Address candidate = kind.first ? client : address;
    if (kind.first != candidate.is_v4()) continue;
    if (const auto ban = bans_.find(Prefix::of(candidate, kind.second)); ban != bans_.end())
      left = std::max(left, ban->second.until - now);
  }
  return left > 0 && (spared_.contains(address) || spared_.contains(client)) ? 0 : left;
}

void BanList::spare(PrefixTable addresses) {
  const std::lock_guard lock(mutex_);
  spared_ = std::move(addresses);
}

std::optional<Nanos> BanList::sentence(const Prefix& client, const BanRule& rule, Nanos now, bool pretend) {
  const std::lock_guard lock(mutex_);
  Nanos length = rule.duration;
  if (const auto last = records_.find({client, pretend}); last != records_.end()) {
    if (now < last->second.until) return std::nullopt;
    if (now - last->second.until <= rule.longest)
      length = std::clamp(2 * last->second.length, rule.duration, rule.longest);
  }
  if (pretend) remember(client, true, {now + length, length});
  return length;
}

void BanList::remember(const Prefix& client, bool pretend, Record record) {
  if (records_.size() >= 2 * kCapacity) {
    std::vector<Nanos> ends;
    ends.reserve(records_.size());
    for (const auto& entry : records_) ends.push_back(entry.second.until);
    const auto oldest_quarter = ends.begin() + kCapacity / 2;
    std::ranges::nth_element(ends, oldest_quarter);
    absl::erase_if(records_, [&](const auto& entry) { return entry.second.until <= *oldest_quarter; });
  }
  records_[{client, pretend}] = record;
}

void BanList::count(const Prefix& prefix, int change) {
  const std::pair kind(prefix.is_v4(), prefix.length);
  lengths_[kind] += change;
  if (lengths_[kind] == 0) lengths_.erase(kind);
  size_ += change;
}

bool BanList::put(const Ban& ban) {
  const std::lock_guard lock(mutex_);
  if (bans_.size() == kCapacity && !bans_.contains(ban.prefix)) return false;
  if (bans_.insert_or_assign(ban.prefix, ban).second) count(ban.prefix, 1);
  if (ban.is_manual()) {
    records_.erase({ban.prefix, false});
  } else {
    remember(ban.prefix, false, {ban.until, ban.length});
  }
  return true;
}

std::optional<Ban> BanList::remove(const Prefix& prefix) {
  const std::lock_guard lock(mutex_);
  records_.erase({prefix, false});
  auto removed = bans_.extract(prefix);
  if (!removed) return std::nullopt;
  count(prefix, -1);
  return std::move(removed.mapped());
}

// Requests go on being checked during the search.
std::vector<Ban> BanList::remove_if(const std::function<bool(const Ban&)>& is_over) {
  std::vector<Ban> over;
  for_each([&](const Ban& ban) {
    if (is_over(ban)) over.push_back(ban);
  });
  const std::lock_guard lock(mutex_);
  for (const Ban& ban : over) {
    if (bans_.erase(ban.prefix) > 0) count(ban.prefix, -1);
  }
  return over;
}

void BanList::forget_bans_ended_before(Nanos time) {
  const std::lock_guard lock(mutex_);
  absl::erase_if(records_, [&](const auto& entry) { return entry.second.until < time; });
}

std::optional<Ban> BanList::find(const Prefix& prefix) const {
  const std::shared_lock lock(mutex_);
  const auto found = bans_.find(prefix);
  return found == bans_.end() ? std::nullopt : std::optional(found->second);
}

void BanList::for_each(const std::function<void(const Ban&)>& visit) const {
  const std::shared_lock lock(mutex_);
  for (const auto& [prefix, ban] : bans_) visit(ban);
}

}  // namespace rlbpf
