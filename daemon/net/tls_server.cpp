#include "net/tls_server.hpp"

#include <openssl/err.h>
#include <openssl/ssl.h>
#include <openssl/x509v3.h>

#include <ranges>

namespace rlbpf {
namespace {

int choose_protocol(SSL*, const unsigned char** chosen, unsigned char* chosen_size,
                    const unsigned char* offered, unsigned offered_size, void*) {
  static constexpr std::string_view kOurs = "\x02h2\x08http/1.1\x08http/1.0";
  const int outcome = SSL_select_next_proto(const_cast<unsigned char**>(chosen), chosen_size,
                                            reinterpret_cast<const unsigned char*>(kOurs.data()),
                                            kOurs.size(), offered, offered_size);
  return outcome == OPENSSL_NPN_NEGOTIATED ? SSL_TLSEXT_ERR_OK : SSL_TLSEXT_ERR_ALERT_FATAL;
}

}  // namespace

// A context only as the holder of a certificate, its chain and its key.
struct TlsServer::Identity {
  TlsContext holder = make_tls_context(true);

  X509* certificate() const { return SSL_CTX_get0_certificate(holder.get()); }

  bool use_in(SSL* session) const {
    STACK_OF(X509)* chain = nullptr;
    SSL_CTX_get0_chain_certs(holder.get(), &chain);
    return SSL_use_cert_and_key(session, certificate(), SSL_CTX_get0_privatekey(holder.get()), chain, 1) == 1;
  }
};

Result<std::unique_ptr<TlsServer>> TlsServer::create(std::vector<std::string> certificate_files,
                                                     std::vector<std::string> key_files) {
  auto server = std::make_unique<TlsServer>();
  server->key_files_ = key_files.empty() ? certificate_files : std::move(key_files);
  server->certificate_files_ = std::move(certificate_files);
  RLBPF_CHECK(server->reload());
  server->context_ = make_tls_context(true);
  SSL_CTX* const context = server->context_.get();
  SSL_CTX_set_cipher_list(context, "ECDHE+AESGCM:ECDHE+CHACHA20");
  // Sessions resume by ticket, which needs no lock between workers and outlasts a reload.
  SSL_CTX_set_session_cache_mode(context, SSL_SESS_CACHE_OFF);
  SSL_CTX_set_num_tickets(context, 1);
  SSL_CTX_set_cert_cb(context, choose_identity, server.get());
  SSL_CTX_set_alpn_select_cb(context, choose_protocol, nullptr);
  return server;
}

Result<> TlsServer::reload() {
  auto identities = std::make_shared<Identities>(certificate_files_.size());
  for (std::size_t i = 0; i < identities->size(); ++i) {
    SSL_CTX* const holder = (*identities)[i].holder.get();
    // Or OpenSSL would ask the terminal for an encrypted key's password.
    SSL_CTX_set_default_passwd_cb(holder, [](char*, int, int, void*) { return 0; });
    if (SSL_CTX_use_certificate_chain_file(holder, certificate_files_[i].c_str()) != 1) {
      return fail("cannot use {} as a PEM certificate: {}", certificate_files_[i], take_tls_error());
    }
    if (SSL_CTX_use_PrivateKey_file(holder, key_files_[i].c_str(), SSL_FILETYPE_PEM) != 1 ||
        SSL_CTX_check_private_key(holder) != 1) {
      return fail("cannot use {} as the unencrypted PEM key of {}: {}", key_files_[i], certificate_files_[i],
                  take_tls_error());
    }
  }
  identities_ = std::move(identities);
  return {};
}

// A session holds a certificate for each type of key. Those set later replace the earlier, so an exact name
// beats a wildcard, and then the first given wins.
int TlsServer::choose_identity(SSL* session, void* server) {
  const std::shared_ptr<const Identities> identities = static_cast<TlsServer*>(server)->identities_.load();
  const char* const name = SSL_get_servername(session, TLSEXT_NAMETYPE_host_name);
  bool found = false;
  for (const unsigned flags : {unsigned{X509_CHECK_FLAG_NO_WILDCARDS}, 0U}) {
    if (found || name == nullptr || identities->size() == 1) break;
    for (const Identity& identity : std::views::reverse(*identities)) {
      if (X509_check_host(identity.certificate(), name, 0, flags, nullptr) == 1)
        found |= identity.use_in(session);
    }
  }
  return found || identities->front().use_in(session) ? 1 : 0;
}

TlsSession TlsServer::new_session() const {
  TlsSession session(SSL_new(context_.get()));
  SSL_set_accept_state(session.get());
  return session;
}

}  // namespace rlbpf
