#pragma once

#include <absl/functional/function_ref.h>

#include <string>
#include <vector>

#include "net/buffer.hpp"
#include "proxy/message.hpp"

// Which headers cross the proxy, and how HTTP/1.1 is written.
namespace rlbpf {

struct Hop {
  Address peer;
  bool tls = false;
  bool trusted = false;             // its forwarding headers are passed on, not replaced
  std::string_view address_header;  // the policy's client_ip.header
  std::span<const std::string> policy_headers;
  std::string_view default_authority;
  bool forbids_compression = false;  // of the response, in which a limit looks for its cost
};

// Calls `add` with each header that the backend gets, but for those that frame the message or name its host.
void forward_headers(const RequestHead& head, const Hop& hop, absl::FunctionRef<void(Header)> add);
void write_request_head(Buffer& out, const RequestHead& head, const Hop& hop);
// Appends those of a backend's headers that are for the client, then `own`, which replace any of their names.
void merge_response_headers(std::vector<Header>& out, std::span<const Header> received,
                            std::span<const Header> own);

void write_headers(Buffer& out, std::span<const Header> headers);
void write_last_chunk(Buffer& out, std::span<const Header> trailers);
// A trailer must not pass for a header that routes, frames or names the client.
bool may_be_trailer(std::string_view name);

}  // namespace rlbpf
