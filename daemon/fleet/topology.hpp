#pragma once

#include <memory>
#include <string>
#include <string_view>

#include "fleet/redis_link.hpp"

namespace rlbpf {

struct RedisHealth {
  bool usable = false;  // for some keys at least
  bool healthy = false;
  std::string trouble;  // empty while the first attempt is under way
  std::size_t masters = 1;
};

// Knows which server holds a key, and keeps a link to each.
class Topology {
 public:
  static std::unique_ptr<Topology> of(RedisContext& context, const RedisUrl& url,
                                      const std::string& probe_prefix);
  virtual ~Topology() = default;

  // Null if no server is known for it.
  virtual RedisLink* link_for(std::string_view key) = 0;
  // Where a MOVED or ASK reply points. Null if it cannot be followed.
  virtual RedisLink* follow(std::string_view /*redirection*/, const RedisNode& /*from*/) { return nullptr; }
  virtual RedisHealth health() const = 0;
  // Periodic upkeep. No other method destroys a link.
  virtual void tend() = 0;
};

}  // namespace rlbpf
