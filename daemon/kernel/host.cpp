#include "kernel/host.hpp"

#include <fcntl.h>
#include <linux/capability.h>
#include <linux/magic.h>
#include <net/if.h>
#include <net/if_arp.h>
#include <sys/ioctl.h>
#include <sys/mount.h>
#include <sys/stat.h>
#include <sys/statfs.h>
#include <sys/syscall.h>
#include <sys/sysmacros.h>

#include <fstream>

#include "base/files.hpp"
#include "base/log.hpp"
#include "base/text.hpp"

namespace rlbpf {
namespace {

// Marks the mounts that a daemon made, for its successors too.
constexpr const char* kMountSource = "rlbpf";
// ARPHRD_IP6GRE, which the C library does not define.
constexpr int kIp6GreLinkType = 823;

// The line of a process's mount table for a file system, if it has one.
std::string mount_line(std::string_view process, dev_t file_system) {
  const std::string number = fmt::format(" {}:{} ", major(file_system), minor(file_system));
  std::ifstream table(fmt::format("/proc/{}/mountinfo", process));
  for (std::string line; std::getline(table, line);) {
    if (line.contains(number)) return line;
  }
  return {};
}

bool is_in_first_pid_namespace() {
  constexpr ino_t kFirstPidNamespace = 0xEFFFFFFC;
  struct stat status{};
  return stat("/proc/self/ns/pid", &status) == 0 && status.st_ino == kFirstPidNamespace;
}

}  // namespace

Result<std::optional<Interface>> find_interface(const std::string& name) {
  // A truncated name could be that of another interface.
  if (name.size() >= IFNAMSIZ)
    return fail("the interface name {} is longer than {} characters", name, IFNAMSIZ - 1);
  ifreq request{};
  name.copy(request.ifr_name, IFNAMSIZ - 1);
  // Any family of socket serves for these requests.
  const Descriptor probe(socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0));
  const bool has_index = ioctl(probe.get(), SIOCGIFINDEX, &request) == 0;
  const auto index = static_cast<unsigned>(request.ifr_ifindex);
  if (!has_index || ioctl(probe.get(), SIOCGIFHWADDR, &request) != 0) {
    if (errno == ENODEV) return std::nullopt;
    return fail("cannot look up the interface {}: {}", name, describe_errno());
  }
  switch (request.ifr_hwaddr.sa_family) {
    case ARPHRD_ETHER:
    case ARPHRD_LOOPBACK: return Interface{name, index, Framing::ethernet};
    case ARPHRD_NONE:
    case ARPHRD_RAWIP:
    case ARPHRD_TUNNEL:
    case ARPHRD_TUNNEL6:
    case ARPHRD_SIT:
    case ARPHRD_IPGRE:
    case kIp6GreLinkType:
    case ARPHRD_PPP: return Interface{name, index, Framing::bare_ip};
    default:
      return fail(
          "{} has link type {}, and rlbpf reads only Ethernet and bare IP; name the device beneath it", name,
          request.ifr_hwaddr.sa_family);
  }
}

Result<> check_capabilities() {
  __user_cap_header_struct header{.version = _LINUX_CAPABILITY_VERSION_3};
  std::array<__user_cap_data_struct, 2> sets{};
  if (syscall(SYS_capget, &header, sets.data()) != 0)
    return fail("cannot read capabilities: {}", describe_errno());
  const auto has = [&](int capability) {
    return (sets.at(CAP_TO_INDEX(capability)).effective & CAP_TO_MASK(capability)) != 0;
  };
  std::vector<std::string> missing;
  if (!has(CAP_BPF) && !has(CAP_SYS_ADMIN)) missing.emplace_back("CAP_BPF");
  if (!has(CAP_NET_ADMIN)) missing.emplace_back("CAP_NET_ADMIN");
  if (!has(CAP_PERFMON) && !has(CAP_SYS_ADMIN)) missing.emplace_back("CAP_PERFMON");
  if (missing.empty()) return {};
  return fail(
      "the packet limiter lacks {}; run as root, or grant what is missing with setcap or systemd's "
      "AmbientCapabilities",
      join(missing, ", "));
}

bool is_on_bpffs(const std::string& folder) {
  struct statfs status{};
  if (statfs(folder.c_str(), &status) == 0) return status.f_type == BPF_FS_MAGIC;
  const std::string parent = parent_folder(folder);
  return parent != folder && is_on_bpffs(parent);
}

Result<> prepare_pin_folder(const std::string& folder) {
  constexpr const char* kUsualMount = "/sys/fs/bpf";
  if (!is_on_bpffs(folder)) {
    if (!(folder + "/").starts_with("/sys/fs/bpf/")) {
      return fail(
          "the pin folder {0} is not on bpffs; run 'mount -t bpf bpf {0}', or choose a --pin-dir under {1}",
          folder, kUsualMount);
    }
    if (mount(kMountSource, kUsualMount, "bpf", MS_NOSUID | MS_NODEV | MS_NOEXEC, "mode=0711") != 0) {
      return fail(
          "bpffs is not mounted on {0}, and mounting it failed: {1}; as root, run 'mount -t bpf bpf {0}'",
          kUsualMount, describe_errno());
    }
    log::info("mounted bpffs on {}", kUsualMount);
  }
  auto made = make_folders(folder, 0700);
  if (made && faccessat(AT_FDCWD, folder.c_str(), R_OK | W_OK | X_OK, AT_EACCESS) != 0) {
    made = fail("cannot write to the pin folder {}: {}", folder, describe_errno());
  }
  if (!made)
    return fail("{}; as root, create it for this user, who must also be able to enter its parents",
                made.error());
  return {};
}

bool pins_end_with_mount_namespace(const std::string& folder) {
  struct stat status{};
  if (stat(folder.c_str(), &status) != 0) return false;
  const std::string line = mount_line("self", status.st_dev);
  const bool propagates = line.contains(" shared:") || line.contains(" master:");
  if (propagates || !line.contains(fmt::format(" - bpf {} ", kMountSource))) return false;
  return !is_in_first_pid_namespace() || mount_line("1", status.st_dev).empty();
}

Result<Descriptor> lock_pin_folder(const std::string& folder) {
  auto lock = try_lock_folder(folder);
  if (lock && !*lock)
    return fail("another rlbpf daemon is using the pin folder {}; stop it first, or choose another --pin-dir",
                folder);
  return lock;
}

std::uint64_t network_namespace() {
  struct stat status{};
  return stat("/proc/thread-self/ns/net", &status) == 0 ? status.st_ino : 0;
}

}  // namespace rlbpf
