#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "base/result.hpp"

// Living under systemd.
namespace rlbpf {

// As sd_notify(3). It does nothing under any other manager.
void notify_service_manager(std::string_view state);

bool is_under_service_manager();

// systemd waits for a main process to stop only if that is its own child, and kills any other at once. So a
// process that was started by the daemon on `control_socket` forks and lets its first half exit, and systemd
// adopts the second. It is the new daemon that does this, since the old one may be of any version.
// Call it before any thread starts.
Result<> become_child_of_service_manager(const std::string& control_socket);

// How this process was started, noted before an upgrade can replace its file.
class Invocation {
 public:
  Invocation();

  // Starts whatever is now at that path, with the same arguments and --takeover.
  Result<> start_successor() const;

 private:
  std::string program_;
  std::vector<std::string> arguments_;
};

}  // namespace rlbpf
