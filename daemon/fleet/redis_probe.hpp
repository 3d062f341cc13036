#pragma once

#include "fleet/redis_link.hpp"

namespace rlbpf {

// One test of a server, by the script that requests use. Its commands make `key` and delete it again.
class RedisProbe {
 public:
  // Tries the algorithm whose turn it is, or all of them on a new key and on one that exists.
  RedisProbe(const std::string& key, std::optional<std::size_t> turn);
  // Loads the script, and writes nothing.
  static RedisCommand loading(const std::string& key);

  const std::vector<RedisCommand>& commands() const { return commands_; }
  // Takes the reply to each command in turn. True after the last.
  bool take(const redisReply& reply);

  // Empty if all went well.
  const std::string& trouble() const { return trouble_; }
  // No key can be counted, as opposed to new keys or those of one algorithm.
  bool is_fatal() const { return is_fatal_ || (lacks_script_ && !trouble_.empty()); }
  bool lacks_script() const { return lacks_script_; }
  bool was_redirected() const { return trouble_.starts_with("MOVED ") || trouble_.starts_with("ASK "); }

 private:
  enum class Step { bucket, window, sweep };

  std::vector<RedisCommand> commands_;
  std::vector<Step> steps_;
  std::size_t taken_ = 0;
  std::string trouble_;
  bool is_fatal_ = false;
  bool lacks_script_ = false;
};

}  // namespace rlbpf
