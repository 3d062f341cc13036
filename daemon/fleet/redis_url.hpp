#pragma once

#include <compare>
#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

#include "base/result.hpp"

namespace rlbpf {

struct RedisNode {
  std::string host;        // or the path of a Unix socket
  std::uint16_t port = 0;  // 0 for a Unix socket

  std::string to_string() const;
  auto operator<=>(const RedisNode&) const = default;
};

struct RedisLogin {
  std::string user;
  std::string password;
  int database = 0;
};

struct RedisUrl {
  enum class Kind { single, sentinel, cluster };

  Kind kind = Kind::single;
  bool tls = false;
  std::vector<RedisNode> nodes;
  std::string master_name;
  RedisLogin login;
  RedisLogin sentinel_login;

  // An error never quotes the text, any part of which may be a misplaced password.
  static Result<RedisUrl> parse(std::string_view text);
  // Without credentials.
  std::string to_string() const;
};

}  // namespace rlbpf
