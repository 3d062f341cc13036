#include "kernel/device.hpp"

#include <libmnl/libmnl.h>
#include <linux/ethtool.h>
#include <linux/genetlink.h>
#include <linux/rtnetlink.h>
#include <linux/sockios.h>
#include <net/if.h>
#include <sys/ioctl.h>

#include <array>
#include <memory>

#include "base/descriptor.hpp"
#include "base/text.hpp"

namespace rlbpf {
namespace {

using NetlinkSocket = std::unique_ptr<mnl_socket, int (*)(mnl_socket*)>;

const nlattr* find_attribute(const void* first, const void* end, std::uint16_t type) {
  for (const auto* each = static_cast<const nlattr*>(first); mnl_attr_ok(
           each, static_cast<int>(static_cast<const char*>(end) - reinterpret_cast<const char*>(each)));
       each = mnl_attr_next(each)) {
    if (mnl_attr_get_type(each) == type) return each;
  }
  return nullptr;
}

const nlattr* find_attribute(const nlmsghdr* message, std::size_t header_size, std::uint16_t type) {
  return find_attribute(mnl_nlmsg_get_payload_offset(message, header_size),
                        mnl_nlmsg_get_payload_tail(message), type);
}

const nlattr* find_nested(const nlattr* nest, std::uint16_t type) {
  if (nest == nullptr) return nullptr;
  const auto* first = static_cast<const char*>(mnl_attr_get_payload(nest));
  return find_attribute(first, first + mnl_attr_get_payload_len(nest), type);
}

std::uint32_t number_in(const nlattr* attribute) {
  return attribute != nullptr ? mnl_attr_get_u32(attribute) : 0;
}
std::string text_in(const nlattr* attribute) {
  return attribute != nullptr ? mnl_attr_get_str(attribute) : "";
}

Device parse_device(const nlmsghdr* message) {
  const auto* link = static_cast<const ifinfomsg*>(mnl_nlmsg_get_payload(message));
  const auto attribute = [&](std::uint16_t type) { return find_attribute(message, sizeof *link, type); };
  return {.index = static_cast<unsigned>(link->ifi_index),
          .name = text_in(attribute(IFLA_IFNAME)),
          .type = text_in(find_nested(attribute(IFLA_LINKINFO), IFLA_INFO_KIND)),
          .master = number_in(attribute(IFLA_MASTER)),
          .mtu = number_in(attribute(IFLA_MTU)),
          .is_up = (link->ifi_flags & IFF_UP) != 0,
          .xdp_program = number_in(find_nested(attribute(IFLA_XDP), IFLA_XDP_PROG_ID))};
}

struct LinkAnswer {
  int error = 0;
  std::string reason;
  std::vector<Device> devices;
};

class LinkRequest {
 public:
  LinkRequest(std::uint16_t type, std::uint16_t flags, unsigned index) {
    message_->nlmsg_type = type;
    message_->nlmsg_flags = NLM_F_REQUEST | flags;
    static_cast<ifinfomsg*>(mnl_nlmsg_put_extra_header(message_, sizeof(ifinfomsg)))->ifi_index =
        static_cast<int>(index);
  }
  LinkRequest(const LinkRequest&) = delete;
  LinkRequest& operator=(const LinkRequest&) = delete;

  nlmsghdr* message() { return message_; }

  LinkAnswer send() const {
    constexpr std::size_t kLargestAnswer = 64 << 10;
    const NetlinkSocket socket(mnl_socket_open2(NETLINK_ROUTE, SOCK_CLOEXEC), mnl_socket_close);
    if (!socket) return {.error = errno};
    int on = 1;
    for (const int option : {NETLINK_EXT_ACK, NETLINK_CAP_ACK})
      mnl_socket_setsockopt(socket.get(), option, &on, sizeof on);
    if (mnl_socket_sendto(socket.get(), message_, message_->nlmsg_len) < 0) return {.error = errno};
    LinkAnswer answer;
    for (std::vector<char> buffer(kLargestAnswer);;) {
      int left = static_cast<int>(mnl_socket_recvfrom(socket.get(), buffer.data(), buffer.size()));
      if (left < 0) return {.error = errno};
      for (const auto* each = reinterpret_cast<const nlmsghdr*>(buffer.data()); mnl_nlmsg_ok(each, left);
           each = mnl_nlmsg_next(each, &left)) {
        if (each->nlmsg_type == RTM_NEWLINK) answer.devices.push_back(parse_device(each));
        if (each->nlmsg_type == NLMSG_ERROR) {
          answer.error = -static_cast<const nlmsgerr*>(mnl_nlmsg_get_payload(each))->error;
          answer.reason = text_in(find_attribute(each, sizeof(nlmsgerr), NLMSGERR_ATTR_MSG));
        }
        if (each->nlmsg_type == NLMSG_ERROR || each->nlmsg_type == NLMSG_DONE) return answer;
      }
    }
  }

 private:
  alignas(nlmsghdr) std::array<char, 256> bytes_{};
  nlmsghdr* message_ = mnl_nlmsg_put_header(bytes_.data());
};

// Sends one attribute to a generic netlink family, and gives one of its answer; 0 on failure.
std::uint64_t ask_family(std::uint16_t family, std::uint8_t command, std::uint16_t asked,
                         std::string_view value, std::uint16_t wanted) {
  alignas(nlmsghdr) std::array<char, 8192> bytes{};
  nlmsghdr* message = mnl_nlmsg_put_header(bytes.data());
  message->nlmsg_type = family;
  message->nlmsg_flags = NLM_F_REQUEST;
  *static_cast<genlmsghdr*>(mnl_nlmsg_put_extra_header(message, sizeof(genlmsghdr))) = {.cmd = command,
                                                                                        .version = 1};
  mnl_attr_put(message, asked, value.size(), value.data());
  const NetlinkSocket socket(mnl_socket_open2(NETLINK_GENERIC, SOCK_CLOEXEC), mnl_socket_close);
  if (!socket || mnl_socket_sendto(socket.get(), message, message->nlmsg_len) < 0 ||
      mnl_socket_recvfrom(socket.get(), bytes.data(), bytes.size()) < 0 || message->nlmsg_type != family)
    return 0;
  const nlattr* answer = find_attribute(message, sizeof(genlmsghdr), wanted);
  if (answer == nullptr) return 0;
  return mnl_attr_get_payload_len(answer) == 2 ? mnl_attr_get_u16(answer) : mnl_attr_get_u64(answer);
}

// Fails unless `expected` is what is attached. Either may be -1, for no program.
LinkAnswer swap_native_xdp(unsigned index, int expected, int program) {
  LinkRequest request(RTM_SETLINK, NLM_F_ACK, index);
  nlattr* nest = mnl_attr_nest_start(request.message(), IFLA_XDP);
  mnl_attr_put_u32(request.message(), IFLA_XDP_FD, program);
  mnl_attr_put_u32(request.message(), IFLA_XDP_EXPECTED_FD, expected);
  mnl_attr_put_u32(request.message(), IFLA_XDP_FLAGS, XDP_FLAGS_DRV_MODE | XDP_FLAGS_REPLACE);
  mnl_attr_nest_end(request.message(), nest);
  return request.send();
}

std::string offloads_of(const Device& device) {
  constexpr std::uint32_t kBlocks = 4;
  std::array<std::uint32_t, 2 + kBlocks * sizeof(ethtool_get_features_block) / 4> features{ETHTOOL_GFEATURES,
                                                                                           kBlocks};
  ifreq request{};
  device.name.copy(request.ifr_name, IFNAMSIZ - 1);
  request.ifr_data = reinterpret_cast<char*>(features.data());
  const Descriptor probe(socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0));
  if (ioctl(probe.get(), SIOCETHTOOL, &request) != 0) return {};
  return to_hex({request.ifr_data, sizeof features});
}

}  // namespace

Result<Device> describe_device(unsigned index) {
  LinkAnswer answer = LinkRequest(RTM_GETLINK, NLM_F_ACK, index).send();
  if (answer.devices.empty())
    return fail("cannot look up the device {}: {}", index, describe_errno(answer.error));
  return std::move(answer.devices.front());
}

Result<std::vector<Device>> members_of(const Device& master) {
  LinkRequest request(RTM_GETLINK, NLM_F_DUMP, 0);
  mnl_attr_put_u32(request.message(), IFLA_MASTER, master.index);
  LinkAnswer answer = request.send();
  if (answer.error != 0)
    return fail("cannot list the members of {}: {}", master.name, describe_errno(answer.error));
  return std::move(answer.devices);
}

std::string xdp_conditions(const Device& device) {
  return fmt::format("{} {} {} {} {} {}", device.index, device.master, device.mtu, device.is_up,
                     device.xdp_program, offloads_of(device));
}

bool sends_xdp_frames(const Device& device) {
  // Constants of the netdev netlink family, which is newer than the headers.
  enum : std::uint8_t { kGetDevice = 1, kIndex = 1, kXdpFeatures = 3, kCanTransmit = 4 };
  if (!device.is_veth()) return true;
  const auto family =
      static_cast<std::uint16_t>(ask_family(GENL_ID_CTRL, CTRL_CMD_GETFAMILY, CTRL_ATTR_FAMILY_NAME,
                                            {"netdev", sizeof "netdev"}, CTRL_ATTR_FAMILY_ID));
  const std::string_view index(reinterpret_cast<const char*>(&device.index), sizeof device.index);
  return family != 0 && (ask_family(family, kGetDevice, kIndex, index, kXdpFeatures) & kCanTransmit) != 0;
}

// A BPF link fails with only an errno, so the attachment is tried again through netlink, which gives a
// message.
std::string ask_why_xdp_is_refused(unsigned index, int program) {
  const LinkAnswer answer = swap_native_xdp(index, -1, program);
  if (answer.error == 0) swap_native_xdp(index, program, -1);
  return answer.reason;
}

}  // namespace rlbpf
