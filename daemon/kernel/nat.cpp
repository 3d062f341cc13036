#include "kernel/nat.hpp"

#include <libmnl/libmnl.h>
#include <linux/netfilter/nf_tables.h>
#include <linux/netfilter/nfnetlink.h>
#include <sys/socket.h>

#include <fstream>
#include <memory>
#include <string>
#include <vector>

#include "base/files.hpp"
#include "kernel/socket_traits.hpp"

namespace rlbpf {
namespace {

bool iptables_has_nat_table(const char* path, const char* module_folder) {
  std::ifstream tables(path);
  // Only root may read the list. The service's user goes by whether the table's module is loaded.
  if (!tables) return is_folder(module_folder);
  for (std::string name; tables >> name;) {
    if (name == "nat") return true;
  }
  return false;
}

int stop_at_nat_chain(const nlmsghdr* chain, void* found) {
  return mnl_attr_parse(
      chain, sizeof(nfgenmsg),
      [](const nlattr* attribute, void* is_nat) {
        if (mnl_attr_get_type(attribute) != NFTA_CHAIN_TYPE ||
            mnl_attr_get_str(attribute) != std::string_view("nat"))
          return MNL_CB_OK;
        *static_cast<bool*>(is_nat) = true;
        return MNL_CB_STOP;
      },
      found);
}

bool nftables_has_nat_chain() {
  std::vector<char> buffer(64 << 10);
  nlmsghdr* request = mnl_nlmsg_put_header(buffer.data());
  request->nlmsg_type = NFNL_SUBSYS_NFTABLES << 8 | NFT_MSG_GETCHAIN;
  request->nlmsg_flags = NLM_F_REQUEST | NLM_F_DUMP;
  mnl_nlmsg_put_extra_header(request, sizeof(nfgenmsg));
  const std::unique_ptr<mnl_socket, int (*)(mnl_socket*)> socket(
      mnl_socket_open2(NETLINK_NETFILTER, SOCK_CLOEXEC), mnl_socket_close);
  if (!socket || mnl_socket_sendto(socket.get(), request, request->nlmsg_len) < 0) return false;
  for (bool found = false;;) {
    const ssize_t size = mnl_socket_recvfrom(socket.get(), buffer.data(), buffer.size());
    if (size <= 0 || mnl_cb_run(buffer.data(), size, 0, 0, stop_at_nat_chain, &found) != MNL_CB_OK)
      return found;
  }
}

}  // namespace

bool host_does_nat() {
  // NAT needs connection tracking, and asking nftables would load its module.
  if (!network_setting("netfilter/nf_conntrack_max")) return false;
  return iptables_has_nat_table("/proc/net/ip_tables_names", "/sys/module/iptable_nat") ||
         iptables_has_nat_table("/proc/net/ip6_tables_names", "/sys/module/ip6table_nat") ||
         nftables_has_nat_chain();
}

}  // namespace rlbpf
