#include "kernel/socket_traits.hpp"

#include <bpf/btf.h>

#include <algorithm>
#include <fstream>
#include <memory>

namespace rlbpf {

namespace {

struct KernelTypes {
  std::optional<std::uint32_t> sent_sequence_offset;
  bool admits_cookies = false;
};

const KernelTypes& kernel_types() {
  static const KernelTypes kTypes = [] {
    KernelTypes found;
    const std::unique_ptr<btf, void (*)(btf*)> types(btf__load_vmlinux_btf(), btf__free);
    const int id = types ? btf__find_by_name_kind(types.get(), "tcp_request_sock", BTF_KIND_STRUCT) : -1;
    if (id < 0) return found;
    const btf_type* request = btf__type_by_id(types.get(), id);
    for (std::uint32_t i = 0; i < btf_vlen(request); ++i) {
      if (btf__name_by_offset(types.get(), btf_members(request)[i].name_off) == std::string_view("snt_isn"))
        found.sent_sequence_offset = btf_member_bit_offset(request, i) / 8;
    }
    found.admits_cookies = btf__find_by_name_kind(types.get(), "bpf_sk_assign_tcp_reqsk", BTF_KIND_FUNC) >= 0;
    return found;
  }();
  return kTypes;
}

}  // namespace

// A CO-RE relocation would do this too, but then no policy at all would load without BTF.
std::optional<std::uint32_t> sent_sequence_offset() { return kernel_types().sent_sequence_offset; }

// Only a kernel that was built with SYN cookies has the setting.
bool kernel_admits_cookies() {
  return kernel_types().admits_cookies && network_setting("ipv4/tcp_syncookies");
}

std::optional<std::int64_t> network_setting(const std::string& name) {
  std::optional<std::int64_t> last;
  std::ifstream setting("/proc/sys/net/" + name);
  for (std::int64_t number = 0; setting >> number;) last = number;
  return last;
}

PortRange local_port_range() {
  constexpr PortRange kUsual{32768, 60999};
  PortRange range;
  std::ifstream setting("/proc/sys/net/ipv4/ip_local_port_range");
  return setting >> range.first >> range.last ? range : kUsual;
}

std::vector<std::string> handshake_notices(const Policy& policy) {
  std::vector<std::string> notices;
  if (std::ranges::none_of(policy.packets, &PacketRule::counts_handshakes)) return notices;
  if (!sent_sequence_offset())
    notices.emplace_back(
        "this kernel has no BTF, so 'count: handshakes' sees only those made with SYN cookies; "
        "use 'count: packets'");
  if (network_setting("ipv4/tcp_syncookies") == 0)
    notices.emplace_back(
        "net.ipv4.tcp_syncookies is 0, so forged SYNs, which 'count: handshakes' passes, can fill "
        "a listener's queue; set it to 1");
  return notices;
}

}  // namespace rlbpf
