#pragma once

#include <cstdint>
#include <optional>
#include <span>
#include <string_view>

#include "limiter/request.hpp"

// HTTP messages apart from their version. They view the memory of whoever parsed them.
namespace rlbpf {

struct RequestHead {
  std::string_view method;
  std::string_view target;     // in origin form, or "*"
  std::string_view authority;  // empty if an HTTP/1.0 client named none
  std::string_view protocol;   // such as "HTTP/1.1"
  std::span<const Header> headers;
  bool has_body = false;
  std::optional<std::uint64_t> length;
  bool expects_continue = false;
  bool wants_websocket = false;
};

struct ResponseHead {
  int status = 200;
  std::string_view reason;
  std::span<const Header> headers;  // none of them frames the message
  bool has_body = true;
  std::optional<std::uint64_t> length;  // an answer to HEAD may have a length and no body
};

struct BodyPiece {
  enum class State { data, blocked, ended, malformed, cut_off };

  State state = State::blocked;
  std::string_view bytes;
};

// Splits an absolute target into authority and path. False if it has no host.
bool use_origin_form(RequestHead& head);
bool is_idempotent(std::string_view method);
std::string_view reason_phrase(int status);
// Whether a comma-separated header value has `token`, in any case.
bool has_token(std::string_view list, std::string_view token);

}  // namespace rlbpf
