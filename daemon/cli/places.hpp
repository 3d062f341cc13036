#pragma once

#include <cstddef>
#include <string>

// The defaults that depend on the user and the machine.
namespace rlbpf {

constexpr const char* kSystemControlSocket = "/run/rlbpf/control.sock";
constexpr const char* kDefaultPinFolder = "/sys/fs/bpf/rlbpf";

// Empty if it is not set.
std::string environment(const std::string& name);

std::string own_control_socket();
// This user's own daemon if one runs, or else the system's.
std::string find_control_socket();
std::string own_state_folder();
std::size_t usable_cpus();

}  // namespace rlbpf
