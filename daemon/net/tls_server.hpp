#pragma once

#include <memory>
#include <string>
#include <vector>

#include "base/atomic_pointer.hpp"
#include "net/tls_client.hpp"

struct x509_store_ctx_st;

namespace rlbpf {

// Which certificates clients must show. With no `ca_file`, they are asked for none.
struct ClientCertificateRule {
  std::string ca_file;
  std::vector<std::string> names;  // if any, one must be among its DNS names or URIs
};

// Makes sessions that choose their certificate by SNI, and offer HTTP/2 and HTTP/1.1. Safe from any thread.
class TlsServer {
 public:
  // The files pair up by position. With no key files, each certificate's file holds its key.
  static Result<std::unique_ptr<TlsServer>> create(std::vector<std::string> certificate_files,
                                                   std::vector<std::string> key_files,
                                                   ClientCertificateRule clients = {});

  // On failure the certificates stay as they were.
  Result<> reload();
  TlsSession new_session() const;
  // If true, no handshake succeeds without a valid client certificate.
  bool verifies_clients() const { return !clients_.ca_file.empty(); }

 private:
  struct Identity;
  using Identities = std::vector<Identity>;

  static int choose_identity(ssl_st* session, void* server);
  static int verify_client(x509_store_ctx_st* chain, void* server);

  std::vector<std::string> certificate_files_;
  std::vector<std::string> key_files_;
  ClientCertificateRule clients_;
  TlsContext context_;
  AtomicPointer<const Identities> identities_;
};

}  // namespace rlbpf
