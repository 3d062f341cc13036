#include "net/download.hpp"

#include <openssl/err.h>
#include <openssl/ssl.h>
#include <poll.h>

#include <array>
#include <boost/beast/http/parser.hpp>
#include <boost/beast/http/string_body.hpp>

#include "base/address.hpp"
#include "base/descriptor.hpp"
#include "base/text.hpp"
#include "base/version.hpp"
#include "net/sockets.hpp"
#include "net/tls_client.hpp"

namespace rlbpf {
namespace {

constexpr int kStopCheckMilliseconds = 50;
constexpr std::uint32_t kLargestDownloadHead = 64 << 10;

// A connection whose calls wait, up to one deadline for them all.
class BlockingConnection {
 public:
  BlockingConnection(Nanos timeout, std::stop_token stop)
      : deadline_(steady_now() + timeout), stop_(std::move(stop)) {}

  // Each address gets a share of the time, so that one that is silent does not hide the others.
  Result<> connect_to_any(const std::vector<Address>& addresses, std::uint16_t port) {
    Result<> connected = fail("its name has no usable address");
    Nanos untried = std::ssize(addresses);
    for (const Address address : addresses) {
      const Nanos now = steady_now();
      connected = connect_to({address, port}, now + (deadline_ - now) / std::min<Nanos>(untried--, 4));
      if (connected) break;
    }
    return connected;
  }

  Result<> secure(TlsSession session) {
    tls_ = std::move(session);
    SSL_set_fd(tls_.get(), socket_.get());
    RLBPF_CHECK(call_tls([&] { return SSL_connect(tls_.get()); }));
    return {};
  }

  Result<> send_all(std::string_view bytes) {
    while (!bytes.empty()) {
      const auto count =
          tls_ ? call_tls([&] { return SSL_write(tls_.get(), bytes.data(), static_cast<int>(bytes.size())); })
               : call_socket(POLLOUT,
                             [&] { return send(socket_.get(), bytes.data(), bytes.size(), MSG_NOSIGNAL); });
      RLBPF_CHECK(count);
      if (*count == 0) return fail("the server closed the connection");
      bytes.remove_prefix(*count);
    }
    return {};
  }

  // Appends to `out`, and gives 0 at the end.
  Result<std::size_t> receive(std::string& out) {
    RLBPF_CHECK(check_time(deadline_));
    std::array<char, 16384> chunk{};
    auto count =
        tls_ ? call_tls([&] { return SSL_read(tls_.get(), chunk.data(), chunk.size()); })
             : call_socket(POLLIN, [&] { return recv(socket_.get(), chunk.data(), chunk.size(), 0); });
    if (count) out.append(chunk.data(), *count);
    return count;
  }

 private:
  Result<> check_time(Nanos deadline) const {
    if (stop_.stop_requested() || steady_now() >= deadline) return fail("no whole answer came in time");
    return {};
  }

  Result<> wait_for(short events, Nanos deadline) const {
    pollfd watched{socket_.get(), events, 0};
    while (true) {
      RLBPF_CHECK(check_time(deadline));
      if (poll(&watched, 1, kStopCheckMilliseconds) > 0) return {};
    }
  }

  Result<> connect_to(const Endpoint& server, Nanos deadline) {
    sockaddr_storage address{};
    const socklen_t size = server.to_sockaddr(address);
    socket_.reset(socket(address.ss_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0));
    int error =
        !socket_ || connect(socket_.get(), reinterpret_cast<sockaddr*>(&address), size) != 0 ? errno : 0;
    if (error == EINPROGRESS) {
      socklen_t error_size = sizeof error;
      error = ETIMEDOUT;
      if (wait_for(POLLOUT, deadline)) getsockopt(socket_.get(), SOL_SOCKET, SO_ERROR, &error, &error_size);
    }
    if (error != 0) return fail("cannot connect: {}", describe_errno(error));
    return {};
  }

  template <typename Call>
  Result<std::size_t> call_socket(short events, Call call) {
    while (true) {
      if (const ssize_t count = call(); count >= 0) return count;
      if (errno != EAGAIN && errno != EINTR) return Failure(describe_errno());
      RLBPF_CHECK(wait_for(events, deadline_));
    }
  }

  template <typename Call>
  Result<std::size_t> call_tls(Call call) {
    while (true) {
      ERR_clear_error();
      const int count = call();
      if (count > 0) return count;
      const int error = SSL_get_error(tls_.get(), count);
      if (error == SSL_ERROR_ZERO_RETURN) return 0;
      if (const long verdict = SSL_get_verify_result(tls_.get()); verdict != X509_V_OK)
        return fail("its certificate is not trusted: {}", X509_verify_cert_error_string(verdict));
      if (error != SSL_ERROR_WANT_READ && error != SSL_ERROR_WANT_WRITE)
        return fail("TLS failed: {}", error == SSL_ERROR_SYSCALL ? describe_errno() : take_tls_error());
      RLBPF_CHECK(wait_for(error == SSL_ERROR_WANT_READ ? POLLIN : POLLOUT, deadline_));
    }
  }

  const Nanos deadline_;
  const std::stop_token stop_;
  Descriptor socket_;
  TlsSession tls_;
};

Result<std::string> receive_download(BlockingConnection& connection, std::size_t most_bytes) {
  namespace http = boost::beast::http;
  http::response_parser<http::string_body> parser;
  parser.header_limit(kLargestDownloadHead);
  parser.body_limit(most_bytes);
  std::string unparsed;
  while (!parser.is_done()) {
    boost::system::error_code error = http::error::need_more;
    if (!unparsed.empty()) {
      error.clear();
      unparsed.erase(0, parser.put(boost::asio::buffer(unparsed), error));
    }
    if (error == http::error::need_more) {
      const auto count = connection.receive(unparsed);
      RLBPF_CHECK(count);
      if (*count == 0 && !parser.got_some()) return fail("the server closed the connection");
      error.clear();
      if (*count == 0) parser.put_eof(error);
    }
    if (error == http::error::body_limit || unparsed.size() > most_bytes)
      return fail("the answer is larger than the limit of {} MiB", most_bytes >> 20);
    if (error) return fail("the answer is not valid HTTP: {}", error.message());
    if (const unsigned status = parser.get().result_int(); parser.is_header_done() && status != 200)
      return fail("the answer has status {}{}", status,
                  status / 100 == 3 ? ", and redirects are not followed" : "");
  }
  return std::move(parser.get().body());
}

}  // namespace

Result<std::string> download(const WebUrl& url, const DownloadOptions& options, const std::stop_token& stop) {
  const BackendUrl& server = url.server;
  auto addresses = resolve_host(server.host);
  RLBPF_CHECK(addresses);
  if (!server.tls) std::erase_if(*addresses, [](Address address) { return !address.is_loopback(); });
  BlockingConnection connection(options.timeout, stop);
  RLBPF_CHECK(connection.connect_to_any(*addresses, server.port));
  if (server.tls) {
    const auto client = TlsClient::create(options.ca_file);
    RLBPF_CHECK(client);
    RLBPF_CHECK(connection.secure(client->session_for(server.host)));
  }
  std::string host = join_host_port(server.host, server.port);
  if (server.port == (server.tls ? 443 : 80)) host.resize(host.rfind(':'));
  RLBPF_CHECK(
      connection.send_all(fmt::format("GET {} HTTP/1.1\r\nHost: {}\r\nUser-Agent: rlbpf/{}\r\nAccept: */*\r\n"
                                      "Accept-Encoding: identity\r\nConnection: close\r\n\r\n",
                                      url.target, host, version())));
  return receive_download(connection, options.most_bytes);
}

}  // namespace rlbpf
