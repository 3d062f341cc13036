#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "base/result.hpp"

// Living under systemd.
namespace rlbpf {

// As sd_notify(3). It does nothing under any other manager.
void notify_service_manager(std::string_view state);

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
