#include "base/web_url.hpp"

#include <algorithm>

#include "base/address.hpp"
#include "base/text.hpp"

namespace rlbpf {

Result<WebUrl> WebUrl::parse(std::string_view text) {
  const bool tls = starts_with_ignoring_case(text, "https://");
  if (!tls && !starts_with_ignoring_case(text, "http://")) return fail("must start with https://");
  if (!std::ranges::all_of(text, [](unsigned char letter) { return letter > ' ' && letter < 0x7f; }))
    return fail("may hold only visible ASCII characters; percent-encode the others");
  text = text.substr(0, text.find('#'));
  text.remove_prefix(text.find("//") + 2);
  const std::string_view authority = text.substr(0, text.find_first_of("/?"));
  if (authority.contains('@')) return fail("may not hold a user name or password");
  const auto server = BackendUrl::parse(fmt::format("{}://{}", tls ? "https" : "http", authority));
  RLBPF_CHECK(server);
  const auto address = Address::parse(server->host);
  if (!tls && !(address ? address->is_loopback() : equals_ignoring_case(server->host, "localhost")))
    return fail("must use https, or anyone on the way could swap the answer; http is only for loopback");
  text.remove_prefix(authority.size());
  return WebUrl{*server, fmt::format("{}{}", text.starts_with('/') ? "" : "/", text)};
}

}  // namespace rlbpf
