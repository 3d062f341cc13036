#pragma once

#include <optional>
#include <string_view>

#include "base/address.hpp"

namespace rlbpf {

// What a connection's first bytes say, by version 1 or 2 of the PROXY protocol.
struct ProxyHeader {
  enum class State { absent, incomplete, malformed, read };
  static constexpr std::size_t kMostBytes = 8192;

  State state = State::absent;
  std::size_t size = 0;
  std::optional<Address> client;  // none for the proxy's own connections, such as health checks

  static ProxyHeader parse(std::string_view bytes);
};

}  // namespace rlbpf
