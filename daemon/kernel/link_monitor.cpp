#include "kernel/link_monitor.hpp"

#include <libmnl/libmnl.h>
#include <linux/rtnetlink.h>

#include <array>

namespace rlbpf {

void LinkMonitor::Close::operator()(mnl_socket* socket) const { mnl_socket_close(socket); }

Result<LinkMonitor> LinkMonitor::open() {
  constexpr unsigned kGroups = RTMGRP_LINK | RTMGRP_TC | RTMGRP_IPV4_IFADDR | RTMGRP_IPV6_IFADDR;
  LinkMonitor monitor;
  monitor.socket_.reset(mnl_socket_open2(NETLINK_ROUTE, SOCK_NONBLOCK | SOCK_CLOEXEC));
  if (!monitor.socket_ || mnl_socket_bind(monitor.socket_.get(), kGroups, MNL_SOCKET_AUTOPID) != 0) {
    return fail("cannot watch the network interfaces: {}", describe_errno());
  }
  return monitor;
}

int LinkMonitor::fd() const { return mnl_socket_get_fd(socket_.get()); }

void LinkMonitor::drain() const {
  std::array<char, 8192> buffer{};
  while (mnl_socket_recvfrom(socket_.get(), buffer.data(), buffer.size()) > 0 || errno == ENOBUFS ||
         errno == ENOSPC) {
  }
}

}  // namespace rlbpf
