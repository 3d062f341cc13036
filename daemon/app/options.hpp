#pragma once

#include <optional>
#include <string>
#include <vector>

#include "base/address.hpp"
#include "base/log.hpp"
#include "base/url.hpp"
#include "fleet/redis_url.hpp"
#include "kernel/packet_limiter.hpp"
#include "proxy/options.hpp"

namespace rlbpf {

// The options of `rlbpf run`. Their defaults are in cli/run_options.cpp.
struct RunOptions {
  KernelOptions kernel;
  std::size_t most_keys = 0;

  std::vector<Endpoint> listen;
  std::vector<Endpoint> tls_listen;
  std::vector<Endpoint> check_listen;
  std::vector<std::string> tls_certificates;
  std::vector<std::string> tls_keys;
  std::vector<Endpoint> rls_listen;
  std::vector<Endpoint> rls_http_listen;
  std::string rls_certificate;
  std::string rls_key;
  std::string rls_client_ca;
  std::vector<std::string> rls_client_names;
  bool proxy_protocol = false;
  std::vector<BackendUrl> upstream;
  std::string upstream_server_name;
  std::string upstream_ca;
  ProxyBounds bounds;
  std::size_t workers = 0;

  std::string policy;
  bool watch = false;
  std::vector<Prefix> trusted_proxies;
  std::optional<std::uint32_t> trusted_hops;

  std::optional<RedisUrl> redis;
  Nanos redis_timeout = 0;
  std::string redis_prefix;
  std::string redis_ca;
  std::string redis_certificate;
  std::string redis_key;
  std::string redis_server_name;
  std::int64_t most_redis_keys = 0;
  std::string fleet_key_file;
  std::string gateway_name;

  std::optional<Endpoint> metrics;
  std::string control_socket;
  std::string state_folder;
  bool takeover = false;
  std::string access_log;
  log::Level log_level = log::Level::info;
  log::Format log_format = log::Format::text;

  bool serves_rls() const { return !rls_listen.empty() || !rls_http_listen.empty(); }
  bool serves_http() const {
    return !listen.empty() || !tls_listen.empty() || !check_listen.empty() || serves_rls();
  }
};

}  // namespace rlbpf
