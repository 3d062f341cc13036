#pragma once

#include <string>
#include <vector>

#include "cli/commands.hpp"
#include "control/messages.hpp"
#include "control/transport.hpp"
#include "rlbpf/reports.pb.h"

// What the commands that report have in common.
namespace rlbpf {

void print_diagnostics(const google::protobuf::RepeatedPtrField<v1::Diagnostic>& diagnostics);

using Row = std::vector<std::string>;
// In columns. A column of numbers under a heading is set to the right.
std::string format_table(const std::vector<Row>& rows);

// Prints `message` as JSON, or has `describe` print it.
template <typename Message, typename Describe>
Result<> report(const Arguments& arguments, const Result<Message>& message, Describe describe) {
  RLBPF_CHECK(message);
  if (arguments.json) {
    fmt::print("{}\n", to_json(*message));
  } else {
    describe(*message);
  }
  return {};
}

template <typename Request>
auto ask_daemon(const Arguments& arguments, const Request& request)
    -> decltype(std::declval<ControlApi>().call(request)) {
  const auto daemon = connect_to_daemon(arguments.control_socket);
  RLBPF_CHECK(daemon);
  return (*daemon)->call(request);
}

}  // namespace rlbpf
