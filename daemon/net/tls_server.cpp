#include "net/tls_server.hpp"

#include <openssl/err.h>
#include <openssl/ssl.h>
#include <openssl/x509v3.h>

#include <algorithm>
#include <ranges>

#include "base/text.hpp"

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

bool has_alternative_name(X509* certificate, const std::vector<std::string>& wanted) {
  const std::unique_ptr<GENERAL_NAMES, decltype(&GENERAL_NAMES_free)> names(
      static_cast<GENERAL_NAMES*>(X509_get_ext_d2i(certificate, NID_subject_alt_name, nullptr, nullptr)),
      GENERAL_NAMES_free);
  for (int i = 0; i < sk_GENERAL_NAME_num(names.get()); ++i) {
    int type = 0;
    const auto* value =
        static_cast<ASN1_STRING*>(GENERAL_NAME_get0_value(sk_GENERAL_NAME_value(names.get(), i), &type));
    if (type != GEN_DNS && type != GEN_URI) continue;
    const std::string_view name(reinterpret_cast<const char*>(ASN1_STRING_get0_data(value)),
                                ASN1_STRING_length(value));
    const auto fits = [&](std::string_view each) {
      return type == GEN_DNS ? equals_ignoring_case(each, name) : each == name;
    };
    if (std::ranges::any_of(wanted, fits)) return true;
  }
  return false;
}

}  // namespace

// An OpenSSL context that only holds a certificate, its chain and its key. The first also holds the
// authorities that clients are verified by.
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
                                                     std::vector<std::string> key_files,
                                                     ClientCertificateRule clients) {
  auto server = std::make_unique<TlsServer>();
  server->key_files_ = key_files.empty() ? certificate_files : std::move(key_files);
  server->certificate_files_ = std::move(certificate_files);
  server->clients_ = std::move(clients);
  RLBPF_CHECK(server->reload());
  server->context_ = make_tls_context(true);
  SSL_CTX* const context = server->context_.get();
  SSL_CTX_set_cipher_list(context, "ECDHE+AESGCM:ECDHE+CHACHA20");
  // Sessions resume by ticket, which needs no lock between workers and outlasts a reload.
  SSL_CTX_set_session_cache_mode(context, SSL_SESS_CACHE_OFF);
  SSL_CTX_set_num_tickets(context, 1);
  SSL_CTX_set_cert_cb(context, choose_identity, server.get());
  SSL_CTX_set_alpn_select_cb(context, choose_protocol, nullptr);
  if (server->verifies_clients()) {
    SSL_CTX_set_verify(context, SSL_VERIFY_PEER | SSL_VERIFY_FAIL_IF_NO_PEER_CERT, nullptr);
    SSL_CTX_set_cert_verify_callback(context, verify_client, server.get());
    // A ticket would outlast the authority that vouched for its client.
    SSL_CTX_set_options(context, SSL_OP_NO_TICKET);
    SSL_CTX_set_num_tickets(context, 0);
  }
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
  if (verifies_clients() &&
      SSL_CTX_load_verify_file(identities->front().holder.get(), clients_.ca_file.c_str()) != 1)
    return fail("cannot read PEM certificates from {}: {}", clients_.ca_file, take_tls_error());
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

int TlsServer::verify_client(X509_STORE_CTX* chain, void* server) {
  if (X509_verify_cert(chain) != 1) return 0;
  const std::vector<std::string>& names = static_cast<TlsServer*>(server)->clients_.names;
  if (names.empty() || has_alternative_name(X509_STORE_CTX_get0_cert(chain), names)) return 1;
  X509_STORE_CTX_set_error(chain, X509_V_ERR_HOSTNAME_MISMATCH);
  return 0;
}

TlsSession TlsServer::new_session() const {
  TlsSession session(SSL_new(context_.get()));
  SSL_set_accept_state(session.get());
  if (verifies_clients()) {
    const std::shared_ptr<const Identities> identities = identities_.load();
    SSL_set1_verify_cert_store(session.get(), SSL_CTX_get_cert_store(identities->front().holder.get()));
  }
  return session;
}

}  // namespace rlbpf
