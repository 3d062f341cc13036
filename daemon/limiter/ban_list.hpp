#pragma once

#include <absl/container/flat_hash_map.h>

#include <atomic>
#include <functional>
#include <map>
#include <optional>
#include <shared_mutex>

#include "policy/policy.hpp"

namespace rlbpf {

struct Ban {
  Prefix prefix;
  Nanos until = 0;  // on the steady clock
  Nanos length = 0;
  std::string limit;  // empty for a manual ban
  std::string reason;
  std::string origin;            // the gateway that made it
  std::vector<PortRange> ports;  // of an automatic ban; none means each gateway's listening ports

  bool is_manual() const { return limit.empty(); }
  bool is_removal() const { return length == 0; }
  Nanos made_at() const { return until - length; }
  static Ban removal(const Prefix& prefix, Nanos now, std::string origin) {
    return {.prefix = prefix, .until = now, .origin = std::move(origin)};
  }
};

// The proxy tells it which addresses and ports clients connect to, as their bans must apply there. Safe from
// any thread.
class EntranceObserver {
 public:
  virtual void note_listener(const Endpoint& bound) = 0;
  virtual void note_banned_arrival(const Endpoint& dialled, Nanos now) = 0;

 protected:
  ~EntranceObserver() = default;
};

// The bans in force, and who has been banned before. Safe from any thread. It reads no clock.
class BanList {
 public:
  static constexpr std::size_t kCapacity = 1 << 17;

  // The time left of the longest ban that covers `address`, or 0.
  Nanos time_left(Address address, Nanos now) const;

  // Exempts these addresses from bans, even where they lie within a banned prefix.
  void spare(PrefixTable addresses);

  // How long a ban of `client` would be: double its last, unless it has kept quiet for the rule's longest.
  // Nothing if its last is still running. With `pretend` the ban is only remembered, apart from real ones.
  std::optional<Nanos> sentence(const Prefix& client, const BanRule& rule, Nanos now, bool pretend);
  // Replaces any ban of the same prefix. False if the list is full.
  bool put(const Ban& ban);
  // Also forgets the prefix's earlier bans, so that its next is not doubled.
  std::optional<Ban> remove(const Prefix& prefix);
  std::vector<Ban> remove_if(const std::function<bool(const Ban&)>& is_over);

  void forget_bans_ended_before(Nanos time);

  // Set before any worker listens. Null if the kernel enforces no bans.
  void set_observer(EntranceObserver* observer) { observer_ = observer; }
  EntranceObserver* observer() const { return observer_; }

  std::optional<Ban> find(const Prefix& prefix) const;
  void for_each(const std::function<void(const Ban&)>& visit) const;
  std::size_t size() const { return size_.load(std::memory_order_relaxed); }

 private:
  struct Record {
    Nanos until = 0;
    Nanos length = 0;
  };

  void remember(const Prefix& client, bool pretend, Record record);
  void count(const Prefix& prefix, int change);

  mutable std::shared_mutex mutex_;
  absl::flat_hash_map<Prefix, Ban> bans_;
  std::map<std::pair<bool, int>, std::size_t> lengths_;  // how many bans there are, by is_v4 and length
  absl::flat_hash_map<std::pair<Prefix, bool>, Record> records_;
  PrefixTable spared_;
  EntranceObserver* observer_ = nullptr;
  std::atomic<std::size_t> size_{0};
};

}  // namespace rlbpf
