#include "cli/places.hpp"

#include <sched.h>
#include <unistd.h>

#include <algorithm>
#include <cstdlib>

#include "base/clock.hpp"
#include "base/files.hpp"
#include "base/text.hpp"

namespace rlbpf {

std::string environment(const std::string& name) {
  const char* value = std::getenv(name.c_str());
  return value != nullptr ? value : "";
}

std::string own_state_folder() {
  if (geteuid() == 0) return "/var/lib/rlbpf";
  const std::string base = environment("XDG_STATE_HOME");
  return (base.starts_with('/') ? base : environment("HOME") + "/.local/state") + "/rlbpf";
}

std::string own_control_socket() {
  if (geteuid() == 0) return kSystemControlSocket;
  const std::string base = environment("XDG_RUNTIME_DIR");
  return (base.starts_with('/') ? base + "/rlbpf" : own_state_folder()) + "/control.sock";
}

std::string find_control_socket() {
  const std::string own = own_control_socket();
  return access(own.c_str(), F_OK) != 0 && is_folder(parent_folder(kSystemControlSocket))
             ? kSystemControlSocket
             : own;
}

std::size_t usable_cpus() {
  cpu_set_t allowed;
  std::int64_t count = sched_getaffinity(0, sizeof allowed, &allowed) == 0 ? CPU_COUNT(&allowed)
                                                                           : sysconf(_SC_NPROCESSORS_ONLN);
  // A container's quota, as "150000 100000".
  const std::string limit = read_file("/sys/fs/cgroup/cpu.max", 4096).value_or("");
  std::string_view period = trim(limit);
  if (const auto quota = parse_number<std::int64_t>(take_until(period, ' '))) {
    count = std::min(count, divide_up(*quota, parse_number<std::int64_t>(period).value_or(1)));
  }
  return std::max<std::int64_t>(1, count);
}

}  // namespace rlbpf
