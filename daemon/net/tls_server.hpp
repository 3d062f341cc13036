#pragma once

#include <atomic>
#include <memory>
#include <string>
#include <vector>

#include "net/tls_client.hpp"

namespace rlbpf {

// Makes sessions that choose their certificate by SNI, and offer HTTP/2 and HTTP/1.1. Safe from any thread.
class TlsServer {
 public:
  // The files pair up by position. With no key files, each certificate's file holds its key.
  static Result<std::unique_ptr<TlsServer>> create(std::vector<std::string> certificate_files,
                                                   std::vector<std::string> key_files);

  // On failure the certificates stay as they were.
  Result<> reload();
  TlsSession new_session() const;

 private:
  struct Identity;
  using Identities = std::vector<Identity>;

  static int choose_identity(ssl_st* session, void* server);

  std::vector<std::string> certificate_files_;
  std::vector<std::string> key_files_;
  TlsContext context_;
  std::atomic<std::shared_ptr<const Identities>> identities_;
};

}  // namespace rlbpf
