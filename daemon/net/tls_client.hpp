#pragma once

#include <memory>
#include <string>

#include "base/result.hpp"
#include "net/stream.hpp"

struct ssl_ctx_st;

namespace rlbpf {

using TlsContext = std::shared_ptr<ssl_ctx_st>;

// An OpenSSL context with the settings that Stream relies on.
TlsContext make_tls_context(bool is_server);
// OpenSSL's reason for the last failure on this thread.
std::string take_tls_error();

// Each may be empty.
struct TlsClientOptions {
  std::string certificate_file;  // to show to servers, with its chain
  std::string key_file;          // unless the certificate's file holds the key
  std::string server_name;       // to ask for and verify, whatever the host
};

// Makes sessions that verify the server's certificate and name.
class TlsClient {
 public:
  // An empty `ca_file` trusts the system's authorities.
  static Result<TlsClient> create(const std::string& ca_file, const TlsClientOptions& options = {});

  TlsSession session_for(const std::string& host, bool speaks_http2 = false) const;

 private:
  TlsContext context_;
  std::string server_name_;
};

}  // namespace rlbpf
