#pragma once

#include <optional>
#include <string>
#include <vector>

#include "base/address.hpp"
#include "base/descriptor.hpp"
#include "base/result.hpp"
#include "kernel/program.hpp"

// What the packet limiter needs of the machine.
namespace rlbpf {

struct Interface {
  std::string name;
  unsigned index = 0;
  Framing framing = Framing::ethernet;
};

// Nothing if there is no such interface.
Result<std::optional<Interface>> find_interface(const std::string& name);
// Fails with the names of the capabilities that this process lacks.
Result<> check_capabilities();
// Whether the folder, or else its nearest parent, is on bpffs.
bool is_on_bpffs(const std::string& folder);
// Creates the folder, first mounting bpffs on /sys/fs/bpf if the folder is there and none is.
Result<> prepare_pin_folder(const std::string& folder);
// Whether the folder is on a bpffs that rlbpf mounted where only this mount namespace holds it.
bool pins_end_with_mount_namespace(const std::string& folder);
// Fails if another daemon holds the lock.
Result<Descriptor> lock_pin_folder(const std::string& folder);
// Names the network namespace of this process.
std::uint64_t network_namespace();

}  // namespace rlbpf
