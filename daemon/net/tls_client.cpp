#include "net/tls_client.hpp"

#include <openssl/err.h>
#include <openssl/ssl.h>

#include "base/address.hpp"

namespace rlbpf {
namespace {

Result<> load_client_certificate(SSL_CTX* context, const TlsClientOptions& options) {
  const std::string& key_file = options.key_file.empty() ? options.certificate_file : options.key_file;
  // Or OpenSSL would ask the terminal for an encrypted key's passphrase.
  SSL_CTX_set_default_passwd_cb(context, [](char*, int, int, void*) { return 0; });
  if (SSL_CTX_use_certificate_chain_file(context, options.certificate_file.c_str()) != 1)
    return fail("cannot read a PEM certificate from {}: {}", options.certificate_file, take_tls_error());
  if (SSL_CTX_use_PrivateKey_file(context, key_file.c_str(), SSL_FILETYPE_PEM) != 1 ||
      SSL_CTX_check_private_key(context) != 1)
    return fail("cannot read the key of {} from {}: {}", options.certificate_file, key_file,
                take_tls_error());
  return {};
}

}  // namespace

TlsContext make_tls_context(bool is_server) {
  TlsContext context(SSL_CTX_new(is_server ? TLS_server_method() : TLS_client_method()), SSL_CTX_free);
  SSL_CTX_set_min_proto_version(context.get(), TLS1_2_VERSION);
  // HTTP's and Redis's own framing reveals a cut connection, and many peers skip the closing alert.
  SSL_CTX_set_options(context.get(), SSL_OP_NO_RENEGOTIATION | SSL_OP_IGNORE_UNEXPECTED_EOF);
  SSL_CTX_set_mode(context.get(), SSL_MODE_ENABLE_PARTIAL_WRITE | SSL_MODE_ACCEPT_MOVING_WRITE_BUFFER |
                                      SSL_MODE_RELEASE_BUFFERS);
  SSL_CTX_set_read_ahead(context.get(), 1);
  return context;
}

std::string take_tls_error() {
  const unsigned long error = ERR_peek_error();
  ERR_clear_error();
  if (ERR_SYSTEM_ERROR(error)) return describe_errno(ERR_GET_REASON(error));
  const char* reason = ERR_reason_error_string(error);
  return reason != nullptr ? reason : "unknown error";
}

Result<TlsClient> TlsClient::create(const std::string& ca_file, const TlsClientOptions& options) {
  TlsClient client;
  client.server_name_ = options.server_name;
  client.context_ = make_tls_context(false);
  SSL_CTX_set_verify(client.context_.get(), SSL_VERIFY_PEER, nullptr);
  if (ca_file.empty()) {
    // The hashed folder is read as needed, where the bundle file would be loaded whole.
    const bool has_own_file = std::getenv(X509_get_default_cert_file_env()) != nullptr;
    (has_own_file ? SSL_CTX_set_default_verify_paths : SSL_CTX_set_default_verify_dir)(client.context_.get());
  } else if (SSL_CTX_load_verify_file(client.context_.get(), ca_file.c_str()) != 1) {
    return fail("cannot read PEM certificates from {}: {}", ca_file, take_tls_error());
  }
  if (!options.certificate_file.empty()) RLBPF_CHECK(load_client_certificate(client.context_.get(), options));
  return client;
}

TlsSession TlsClient::session_for(const std::string& host, bool speaks_http2) const {
  TlsSession session(SSL_new(context_.get()));
  SSL_set_connect_state(session.get());
  const std::string& name = server_name_.empty() ? host : server_name_;
  SSL_set1_host(session.get(), name.c_str());
  if (!Address::parse(name)) SSL_set_tlsext_host_name(session.get(), name.c_str());
  if (speaks_http2) SSL_set_alpn_protos(session.get(), reinterpret_cast<const unsigned char*>("\2h2"), 3);
  return session;
}

}  // namespace rlbpf
