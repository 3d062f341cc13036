#include "app/ban_manager.hpp"

#include <ifaddrs.h>

#include "base/log.hpp"
#include "base/text.hpp"
#include "rlbpf/kernel_layout.h"

namespace rlbpf {
namespace {

static_assert(BanList::kCapacity == RLBPF_MOST_BANS);

// The kernel does not record which limit made a ban.
constexpr const char* kUnknownLimit = "?";

std::vector<Address> interface_addresses() {
  std::vector<Address> own;
  ifaddrs* list = nullptr;
  if (getifaddrs(&list) != 0) return own;
  for (const ifaddrs* entry = list; entry != nullptr; entry = entry->ifa_next) {
    const sockaddr* address = entry->ifa_addr;
    if (address != nullptr && (address->sa_family == AF_INET || address->sa_family == AF_INET6))
      own.push_back(Endpoint::from_sockaddr(address).address);
  }
  freeifaddrs(list);
  return own;
}

// With all of loopback.
std::vector<Prefix> own_addresses(const std::vector<Address>& addresses = interface_addresses()) {
  std::vector<Prefix> own{{Address::from_v4(127U << 24), 8}, Prefix::single({0, 1})};
  std::ranges::transform(addresses, std::back_inserter(own), Prefix::single);
  return own;
}

Result<> check_width(const Prefix& prefix) {
  const bool holds_ipv4 = !prefix.is_v4() && prefix.length < 96 && prefix.first == Address();
  if (prefix.length < (prefix.is_v4() ? 8 : 16) || holds_ipv4)
    return fail("{} is too wide for a ban; put it in the policy's 'deny'", prefix.to_string());
  return {};
}

}  // namespace

BanManager::BanManager(Parts parts)
    : parts_(std::move(parts)),
      file_(parts_.state_folder + "/bans"),
      origin_(parts_.identity.origin()),
      own_(own_addresses()) {
  if (parts_.kernel != nullptr)
    parts_.list.set_observer(&entrances_.emplace(parts_.kernel->entrances(), interface_addresses()));
}

std::vector<Ban> BanManager::restore() {
  const std::lock_guard lock(mutex_);
  const Instant now = instant_now();
  standing_aside_ = false;
  if (entrances_) entrances_->restore(now.steady);
  auto stored = BanFile::read(file_, now);
  const bool is_whole = stored.has_value();
  if (!is_whole) {
    log::error("{}; it is kept as {}.unread, and only the bans that the kernel or Redis holds are restored",
               stored.error(), file_);
    std::rename(file_.c_str(), (file_ + ".unread").c_str());
    stored = BanFile();
    unstored_ = true;
  }
  std::set<Prefix> stored_prefixes;
  for (const Ban& ban : stored->bans) stored_prefixes.insert(ban.prefix);
  for (BanTable::Entry& entry :
       parts_.kernel != nullptr ? parts_.kernel->load() : std::vector<BanTable::Entry>()) {
    const bool is_manual = entry.ports.empty();
    if (is_manual && !is_whole) {
      parts_.list.put(
          {entry.prefix, entry.until, entry.until - now.steady, "", "restored from the kernel", origin_});
    } else if (!is_manual) {
      if (entry.at_entrances) entry.ports.clear();
      parts_.list.put({entry.prefix, entry.until, entry.until - now.steady, kUnknownLimit,
                       "from before a restart", origin_, std::move(entry.ports)});
    } else if (!stored_prefixes.contains(entry.prefix)) {
      parts_.kernel->remove(entry.prefix);
    }
  }

  std::vector<Ban> own;
  for (const Ban& ban : stored->bans) {
    if (impose(ban) && ban.until > now.steady && is_own(ban)) own.push_back(ban);
  }
  removals_ = std::move(stored->removals);
  for (const auto& [prefix, removal] : removals_) own.push_back(Ban::removal(prefix, removal.at, origin_));
  return own;
}

void BanManager::stand_aside() {
  const std::scoped_lock lock(file_mutex_, mutex_);
  standing_aside_ = true;
  if (entrances_) entrances_->stand_aside();
}

void BanManager::follow_policy(std::shared_ptr<const Ruleset> ruleset, const std::vector<Prefix>& exempt) {
  const std::lock_guard lock(mutex_);
  const Policy& policy = ruleset->policy();
  std::vector<Prefix> never_banned = policy.allow;
  never_banned.insert(never_banned.end(), exempt.begin(), exempt.end());
  exempt_ = PrefixSet(never_banned);
  std::ranges::copy(own_addresses(), std::back_inserter(never_banned));
  parts_.list.spare(PrefixTable(never_banned));
  limits_.clear();
  banning_.clear();
  for (const Limit& limit : policy.limits) limits_[limit.name] = &limit;
  for (const Route& route : policy.routes) {
    for (const std::size_t index : route.limits) {
      if (policy.limits[index].ban && policy.mode_of(route, policy.limits[index]) == Mode::block)
        banning_.insert(&policy.limits[index]);
    }
  }
  ruleset_ = std::move(ruleset);

  std::vector<Prefix> unwanted;
  parts_.list.for_each([&](const Ban& ban) {
    if (is_unwanted(ban)) unwanted.push_back(ban.prefix);
  });
  for (const Prefix& prefix : unwanted) {
    const Ban ban = *parts_.list.remove(prefix);
    lift(ban);
    // The other gateways would take it for the ban of a limit that only this one has.
    if (is_own(ban) && ban.limit != kUnknownLimit && !limits_.contains(ban.limit))
      parts_.publish(Ban::removal(prefix, steady_now(), origin_));
  }
}

bool BanManager::is_own(const Ban& ban) const {
  if (const std::string_view id = id_of_origin(ban.origin); !id.empty()) return id == parts_.identity.id;
  const Instant now = instant_now();
  const bool predates_identity = ban.made_at() - now.steady + now.wall < parts_.identity.made_at;
  const bool has_our_name = ban.origin == host_name();
  // A host name proves nothing, so err towards keeping the ban: an own manual one is sent again, but an own
  // automatic one is lifted with its limit.
  return ban.is_manual() ? predates_identity || has_our_name : predates_identity && has_our_name;
}

bool BanManager::is_unwanted(const Ban& ban) const {
  if (ban.is_manual()) return false;
  if (is_protected(ban.prefix)) return true;
  if (ban.limit == kUnknownLimit) return banning_.empty();
  const auto limit = limits_.find(ban.limit);
  // A limit that this policy lacks may be another gateway's, so its bans hold.
  if (limit == limits_.end()) return is_own(ban) || ruleset_->policy().mode != Mode::block;
  return !banning_.contains(limit->second) || limit->second->exempt.overlaps(ban.prefix);
}

Result<> BanManager::impose(const Ban& ban) {
  static log::Throttle throttle(kMinute);
  if (!parts_.list.put(ban)) {
    ++totals_.overflows;
    if (throttle.admit())
      log::warning("the table of {} bans is full, so {} is not banned", BanList::kCapacity,
                   ban.prefix.to_string());
    return fail("the table of {} bans is full; remove some, or use the policy's 'deny_files'",
                BanList::kCapacity);
  }
  removals_.erase(ban.prefix);
  const bool at_entrances = !ban.is_manual() && ban.ports.empty();
  const std::vector<PortRange>& ports = at_entrances ? parts_.listening_ports : ban.ports;
  if (parts_.kernel != nullptr && (ban.is_manual() || !ports.empty())) {
    if (const auto put = parts_.kernel->put({ban.prefix, ban.until, ports, at_entrances});
        !put && throttle.admit())
      log::warning("{}; it holds in the proxy alone", put.error());
  }
  parts_.disconnect(ban.prefix);
  return {};
}

void BanManager::lift(const Ban& ban) {
  if (parts_.kernel != nullptr) parts_.kernel->remove(ban.prefix);
  unstored_ |= ban.is_manual();
}

Nanos BanManager::convict(Address client, const Limit& limit, bool pretend, Nanos now) {
  static log::Throttle throttle(kSecond, 10);
  const std::lock_guard lock(mutex_);
  Prefix prefix = ruleset_->policy().client_of(client);
  if (is_protected(prefix) || limit.exempt.overlaps(prefix) || !check_width(prefix))
    prefix = Prefix::single(client);
  if (standing_aside_ || is_protected(prefix) || parts_.list.time_left(client, now) > 0) return 0;
  const BanRule& rule = *limit.ban;
  const std::optional<Nanos> length = parts_.list.sentence(prefix, rule, now, pretend);
  if (!length) return 0;

  const Ban ban{
      prefix,
      now + *length,
      *length,
      limit.name,
      fmt::format("{} refusals by {} within {}", rule.after, limit.name, format_duration(rule.within)),
      origin_,
      rule.ports};
  if (!pretend && !impose(ban)) return 0;
  ++(pretend ? totals_.detected : totals_.automatic);
  if (throttle.admit())
    log::info("{} {} for {}: {}", pretend ? "would have banned" : "banned", prefix.to_string(),
              format_duration(*length), ban.reason);
  if (pretend) return 0;
  parts_.publish(ban);
  return *length;
}

void BanManager::receive(const Ban& ban) {
  const std::lock_guard lock(mutex_);
  const Nanos now = steady_now();
  const std::optional<Ban> held = parts_.list.find(ban.prefix);
  if (standing_aside_ || (held && held->is_manual() && !ban.is_manual() && held->until > now)) return;
  if (ban.is_removal() || ban.until <= now) {
    // An automatic ban that is over says nothing, and must not reset the doubling.
    if (const auto removed = ban.is_manual() ? parts_.list.remove(ban.prefix) : std::nullopt) lift(*removed);
  } else if (check_width(ban.prefix) && !is_unwanted(ban) && !exempt_.covers(ban.prefix) &&
             !own_.covers(ban.prefix) && impose(ban)) {
    totals_.received += held ? 0 : 1;
    unstored_ |= ban.is_manual();
  }
}

Result<Ban> BanManager::add(const Prefix& prefix, Nanos length, const std::string& reason) {
  std::unique_lock lock(mutex_);
  RLBPF_CHECK(check_width(prefix));
  if (exempt_.covers(prefix))
    return fail(
        "{} is on the allow list, or is a trusted proxy, an upstream or Redis; take it from there first",
        prefix.to_string());
  if (own_.covers(prefix))
    return fail("{} is this host's own address; name the client's", prefix.to_string());
  Ban ban{prefix, steady_now() + length, length, "", reason.empty() ? "manual" : printable(reason), origin_};
  RLBPF_CHECK(impose(ban));
  ++totals_.manual;
  parts_.publish(ban);
  log::info("banned {} for {}: {}", prefix.to_string(), format_duration(length), ban.reason);
  lock.unlock();
  if (const auto stored = store(); !stored)
    return fail("the ban is in force, but will not survive a restart until it can be stored: {}",
                stored.error());
  return ban;
}

Result<Ban> BanManager::remove(const Prefix& prefix) {
  std::unique_lock lock(mutex_);
  std::optional<Ban> removed = parts_.list.remove(prefix);
  // An automatic ban is of the whole client that an address belongs to.
  const std::optional<Ban> of_client = parts_.list.find(ruleset_->policy().client_of(prefix.first));
  if (!removed && of_client && !of_client->is_manual() && of_client->prefix.length <= prefix.length)
    removed = parts_.list.remove(of_client->prefix);
  if (!removed) {
    const bool is_within = parts_.list.time_left(prefix.first, steady_now()) > 0;
    return fail("{} {}; see 'rlbpf ban list'", prefix.to_string(),
                is_within ? "has no ban of its own, but lies within a wider one" : "is not banned");
  }
  lift(*removed);
  const Ban removal = Ban::removal(removed->prefix, steady_now(), origin_);
  removals_[removal.prefix] = {removal.made_at(), removed->until};
  parts_.publish(removal);
  lock.unlock();
  log::info("lifted the ban of {}", removed->prefix.to_string());
  if (const auto stored = store(); !stored)
    return fail("the ban is lifted, but would return at a restart until that can be stored: {}",
                stored.error());
  return *removed;
}

Result<> BanManager::store() {
  const std::lock_guard file_lock(file_mutex_);
  std::unique_lock lock(mutex_);
  if (standing_aside_) return fail("another daemon is taking over");
  BanFile file{.removals = removals_};
  parts_.list.for_each([&](const Ban& ban) {
    if (ban.is_manual()) file.bans.push_back(ban);
  });
  unstored_ = false;
  lock.unlock();
  Result<> written = file.write(file_, instant_now());
  lock.lock();
  unstored_ |= !written;
  return written;
}

void BanManager::tend(Nanos now) {
  static log::Throttle throttle(kMinute);
  std::vector<Address> addresses = interface_addresses();
  PrefixSet own(own_addresses(addresses));
  if (entrances_) entrances_->tend(std::move(addresses), now);
  std::unique_lock lock(mutex_);
  if (standing_aside_) return;
  own_ = std::move(own);
  for (const Ban& ban : parts_.list.remove_if([now](const Ban& each) { return each.until <= now; }))
    lift(ban);
  Nanos memory = 0;
  for (const auto& [name, limit] : limits_) memory = std::max(memory, limit->ban ? limit->ban->longest : 0);
  parts_.list.forget_bans_ended_before(now - memory);
  if (parts_.kernel != nullptr) parts_.kernel->tidy();
  std::erase_if(removals_, [now](const auto& entry) { return entry.second.needed_until <= now; });
  if (!unstored_) return;
  lock.unlock();
  if (const auto stored = store(); !stored && throttle.admit()) log::error("{}", stored.error());
}

std::vector<std::pair<Ban, std::uint64_t>> BanManager::list(Nanos now) const {
  const std::lock_guard lock(mutex_);
  std::vector<std::pair<Ban, std::uint64_t>> bans;
  parts_.list.for_each([&](const Ban& ban) {
    if (ban.until > now)
      bans.emplace_back(ban, parts_.kernel != nullptr ? parts_.kernel->packets_dropped(ban.prefix) : 0);
  });
  return bans;
}

BanTotals BanManager::totals() const {
  const std::lock_guard lock(mutex_);
  BanTotals totals = totals_;
  totals.in_force = parts_.list.size();
  return totals;
}

}  // namespace rlbpf
