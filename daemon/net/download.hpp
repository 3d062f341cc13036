#pragma once

#include <stop_token>
#include <string>

#include "base/clock.hpp"
#include "base/web_url.hpp"

namespace rlbpf {

struct DownloadOptions {
  std::string ca_file;  // empty for the system's authorities
  Nanos timeout = 0;    // for all that follows name resolution
  std::size_t most_bytes = 0;
};

// The body of a 200 answer to a GET. It blocks, and follows no redirect.
Result<std::string> download(const WebUrl& url, const DownloadOptions& options, const std::stop_token& stop);

}  // namespace rlbpf
