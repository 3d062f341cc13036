#pragma once

#include <functional>

#include "limiter/answer.hpp"
#include "limiter/decision.hpp"
#include "limiter/key_table.hpp"
#include "limiter/shared_store.hpp"
#include "net/tls_client.hpp"
#include "net/tls_server.hpp"
#include "proxy/access_log.hpp"
#include "proxy/connection_counter.hpp"
#include "proxy/options.hpp"

namespace rlbpf {

// What the ports of Envoy's rate limit service need beside the rest.
struct RlsServices {
  std::unique_ptr<TlsServer> tls;
  Nanos store_timeout = 0;
  std::function<bool()> is_ready;
  std::function<std::string(const Policy&)> describe;
  // Between protobuf's JSON mapping and its wire format.
  std::function<Result<std::string>(const std::string&)> request_from_json;
  std::function<std::string(const std::string&)> response_to_json;
};

// What the workers share. It must outlive them.
struct ProxyServices {
  KeyTable& keys;
  SharedStore* store = nullptr;
  BanList bans;
  Decision::Convict convict;
  ProxyBounds bounds;
  WaitingRoom waiting{bounds.waiting, bounds.waiting_per_client};
  TlsClient upstream_tls;
  std::unique_ptr<TlsServer> tls;
  ConnectionCounter connections;
  std::unique_ptr<AccessLog> access_log;
  std::function<void(const Request&, Answer&)> answer_admin;
  RlsServices rls;
};

}  // namespace rlbpf
