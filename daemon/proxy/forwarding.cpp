#include "proxy/forwarding.hpp"

#include <algorithm>

#include "base/text.hpp"
#include "limiter/field_readings.hpp"

namespace rlbpf {
namespace {

bool is(std::string_view name, std::string_view known) { return equals_ignoring_case(name, known); }

// These describe one connection, or its framing, which each hop writes anew.
bool is_hop_by_hop(std::string_view name) {
  switch (name.size()) {
    case 2: return is(name, "te");
    case 7: return is(name, "upgrade");
    case 10: return is(name, "connection") || is(name, "keep-alive");
    case 14: return is(name, "content-length") || is(name, "http2-settings");
    case 16: return is(name, "proxy-connection");
    case 17: return is(name, "transfer-encoding");
    case 18: return is(name, "proxy-authenticate");
    case 19: return is(name, "proxy-authorization");
    default: return false;
  }
}

bool starts_like(std::string_view name, std::string_view known) {
  return is_same_cgi_name(name.substr(0, known.size()), known);
}

// The backend could take it for a header that the policy reads, and the limiter has not seen it.
bool imitates(std::string_view name, std::span<const std::string> policy_headers) {
  const auto any = [&](auto matches) {
    return std::ranges::any_of(policy_headers,
                               [&](const std::string& known) { return matches(name, known); });
  };
  return any(is_same_cgi_name) && !any(is);
}

bool describes_client(std::string_view name) {
  return starts_like(name, "x-forwarded-") || is(name, "forwarded") || is_same_cgi_name(name, "x-real-ip");
}

// With these a proxy tells a backend that the request is for another path or host than it names, or where
// to send its own requests. A client could so reach a handler by a route that is not the handler's.
bool reroutes(std::string_view name) {
  static constexpr auto kNames =
      std::to_array<std::string_view>({"proxy", "script-name", "path-info", "orig-path-info", "request-uri",
                                       "redirect-url", "unencoded-url", "iis-wasurlrewritten"});
  static constexpr auto kExtensions = std::to_array<std::string_view>(
      {"x-script-name", "x-original-url", "x-original-uri", "x-original-host", "x-original-method",
       "x-rewrite-url", "x-override-url", "x-host", "x-http-host-override", "x-envoy-original-path",
       "x-replaced-path", "x-matched-path", "x-invoke-path", "x-middleware-rewrite",
       "x-middleware-subrequest", "x-sendfile-type", "x-accel-mapping"});
  const auto is_name = [&](std::string_view known) { return is_same_cgi_name(name, known); };
  return starts_like(name, "x-") ? std::ranges::any_of(kExtensions, is_name)
                                 : std::ranges::any_of(kNames, is_name);
}

// The headers that a message's Connection lines name.
class ConnectionOptions {
 public:
  explicit ConnectionOptions(std::span<const Header> headers) {
    for (const Header& header : headers) {
      if (is(header.name, "connection") && !is(header.value, "keep-alive") && !is(header.value, "close"))
        names_.append(header.value).append(",");
    }
  }
  bool name(std::string_view header) const { return has_token(names_, header); }

 private:
  std::string names_;
};

}  // namespace

void write_headers(Buffer& out, std::span<const Header> headers) {
  for (const Header& header : headers) out << header.name << ": " << header.value << "\r\n";
}

bool may_be_trailer(std::string_view name) {
  return !is_hop_by_hop(name) && !describes_client(name) && !reroutes(name) && !is(name, "host") &&
         !is(name, "authorization") && !is(name, "cookie");
}

void write_last_chunk(Buffer& out, std::span<const Header> trailers) {
  out << "0\r\n";
  for (const Header& trailer : trailers) {
    if (may_be_trailer(trailer.name)) write_headers(out, {&trailer, 1});
  }
  out << "\r\n";
}

void forward_headers(const RequestHead& head, const Hop& hop, absl::FunctionRef<void(Header)> add) {
  const ConnectionOptions options(head.headers);
  bool has_proto = false;
  bool has_host = false;
  for (const Header& header : head.headers) {
    const std::string_view name = header.name;
    if (is_hop_by_hop(name) || is(name, "host") || is(name, "x-forwarded-for") || options.name(name))
      continue;
    if (is(name, "expect") && is(header.value, "100-continue")) continue;
    if (!hop.trusted &&
        (describes_client(name) || reroutes(name) || is_same_cgi_name(name, hop.address_header)))
      continue;
    if (imitates(name, hop.policy_headers)) continue;
    if (hop.forbids_compression && is_same_cgi_name(name, "accept-encoding")) continue;
    has_proto |= is(name, "x-forwarded-proto");
    has_host |= is(name, "x-forwarded-host");
    add(header);
  }

  thread_local std::string chain;
  chain.clear();
  for (const Header& header : head.headers) {
    if (hop.trusted && is(header.name, "x-forwarded-for") && !header.value.empty())
      chain.append(header.value).append(", ");
  }
  hop.peer.append_to(chain);
  add({"X-Forwarded-For", chain});
  if (hop.forbids_compression) add({"Accept-Encoding", "identity"});
  if (!has_proto) add({"X-Forwarded-Proto", hop.tls ? "https" : "http"});
  if (!has_host && !head.authority.empty()) add({"X-Forwarded-Host", head.authority});
}

void write_request_head(Buffer& out, const RequestHead& head, const Hop& hop) {
  const bool rooted = head.target.starts_with('/') || head.target == "*";
  out << head.method << (rooted ? " " : " /") << head.target
      << " HTTP/1.1\r\nHost: " << (head.authority.empty() ? hop.default_authority : head.authority) << "\r\n";
  forward_headers(head, hop, [&](Header header) { write_headers(out, {&header, 1}); });
  if (head.wants_websocket) out << "Connection: upgrade\r\nUpgrade: websocket\r\n";
  if (head.length) {
    (out << "Content-Length: ").append_number(*head.length) << "\r\n";
  } else if (head.has_body) {
    out << "Transfer-Encoding: chunked\r\n";
  }
  out << "\r\n";
}

void merge_response_headers(std::vector<Header>& out, std::span<const Header> received,
                            std::span<const Header> own) {
  const ConnectionOptions options(received);
  for (const Header& header : received) {
    const bool replaced =
        std::ranges::any_of(own, [&](const Header& ours) { return is(header.name, ours.name); });
    if (!replaced && !is_hop_by_hop(header.name) && !options.name(header.name)) out.push_back(header);
  }
  out.insert(out.end(), own.begin(), own.end());
}

}  // namespace rlbpf
