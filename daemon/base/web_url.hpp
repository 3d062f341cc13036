#pragma once

#include <string>
#include <string_view>

#include "base/url.hpp"

namespace rlbpf {

// Where a document is that must not be forged on its way: https, or http to this host.
struct WebUrl {
  BackendUrl server;
  std::string target;  // the path and the query

  static Result<WebUrl> parse(std::string_view text);
};

}  // namespace rlbpf
