#pragma once

#include <map>

#include "fleet/topology.hpp"

namespace rlbpf {

constexpr std::size_t kClusterSlots = 16384;
std::size_t slot_of(std::string_view key);

// A Redis Cluster: learns which master owns each slot, and follows redirections.
class Cluster final : public Topology {
 public:
  Cluster(RedisContext& context, const RedisUrl& url, std::string probe_prefix);

  RedisLink* link_for(std::string_view key) override { return owners_[slot_of(key)]; }
  RedisLink* follow(std::string_view redirection, const RedisNode& from) override;
  RedisHealth health() const override;
  void tend() override;

 private:
  struct Member {
    std::unique_ptr<RedisLink> link;
    bool has_slots = false;
    Nanos needed_at = 0;
  };

  void ask_for_slots();
  void read_slots(const redisReply& ranges, const RedisNode& from);
  Member& member(const RedisNode& node, const std::string& probe_key);
  std::string probe_key_among(std::size_t first, std::size_t last) const;

  RedisContext& context_;
  const RedisLogin login_;
  const std::string probe_prefix_;
  const std::optional<std::size_t> only_slot_;  // if the prefix has a hash tag
  std::vector<RedisLink*> owners_;
  std::string trouble_;
  Nanos asked_at_ = 0;
  std::size_t turn_ = 0;
  bool stale_ = true;
  std::vector<std::unique_ptr<RedisLink>> seeds_;
  std::map<RedisNode, Member> members_;
};

}  // namespace rlbpf
