#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include "base/clock.hpp"
#include "base/result.hpp"

// The commands, apart from how their arguments are read. Each prints its report to standard output.
namespace rlbpf {

// Of all commands together: each reads those that it has.
struct Arguments {
  std::string control_socket;
  bool json = false;

  std::string policy_path;
  bool dry_run = false;
  bool fleet = false;
  Nanos duration = 0;
  std::uint64_t revision = 0;
  std::string pin_folder;
  std::string address;
  std::string reason;
  bool force = false;
  bool once = false;
  bool certificates_only = false;
  std::string limit;
  std::string key;
  std::string method;
  std::string url;
  std::vector<std::string> headers;
  std::string body;
  std::string host;
  std::vector<std::string> logs;
  std::string log_format;
  std::string rule;
  std::uint64_t count = 0;
  std::string capture_file;
};

// An empty error means that the command has said what is wrong.
using Command = Result<>(const Arguments&);

Command apply_policy;
Command check_policy;
Command show_policy;
Command show_history;
Command roll_back_policy;
Command confirm_policy;
Command reload_daemon;
Command show_status;
Command show_fleet;
Command detach_programs;
Command add_ban;
Command remove_ban;
Command list_bans;
Command explain_request;
Command simulate_policy;
Command import_policy;
Command show_top;
Command capture_packets;
Command show_key;
Command reset_key;
Command run_doctor;

}  // namespace rlbpf
