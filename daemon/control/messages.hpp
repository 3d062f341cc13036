#pragma once

#include <string>

#include "policy/bundle.hpp"
#include "policy/diagnostics.hpp"
#include "rlbpf/control.pb.h"

// Between the API's messages and the daemon's own types.
namespace rlbpf {

v1::PolicyBundle to_message(const Bundle& bundle);
Bundle from_message(const v1::PolicyBundle& message);
v1::Diagnostic to_message(const Diagnostic& diagnostic);
Diagnostic from_message(const v1::Diagnostic& message);

// A message's strings must be UTF-8: other text is escaped.
std::string as_utf8(std::string_view text);

// With every field under its own name, and every number a number, unlike protobuf's own JSON.
std::string to_json(const google::protobuf::Message& message, bool on_one_line = false);

}  // namespace rlbpf
