#include "kernel/cookie_stage.hpp"

#include <bpf/bpf.h>
#include <bpf/libbpf.h>
#include <cookie_stage.skel.h>

#include <algorithm>
#include <bit>
#include <map>

#include "base/log.hpp"
#include "kernel/attachment.hpp"
#include "kernel/device.hpp"
#include "kernel/nat.hpp"
#include "kernel/socket_traits.hpp"
#include "rlbpf/cookie_layout.h"

namespace rlbpf {
namespace {

// Why the stage could run on no interface; empty if it can.
std::string host_obstacle() {
  if (!kernel_admits_cookies()) return "cookies in XDP need Linux 6.9 with BTF";
  for (const std::string name : {"tcp_syncookies", "tcp_timestamps", "tcp_sack", "tcp_window_scaling"}) {
    if (network_setting("ipv4/" + name) == 0) return fmt::format("net.ipv4.{} is 0", name);
  }
  // Connection tracking sees no SYN, and would call the ACK invalid.
  if (network_setting("netfilter/nf_conntrack_tcp_loose") == 0)
    return "net.netfilter.nf_conntrack_tcp_loose is 0";
  // NAT's hook takes the socket off an admitted ACK, even if no NAT rule matches, and the client is reset.
  if (host_does_nat()) return "this host does NAT";
  return {};
}

// As the kernel chooses it: enough for the largest receive buffer.
std::uint32_t own_window_scale() {
  const auto largest = static_cast<std::uint64_t>(
      std::max(network_setting("ipv4/tcp_rmem").value_or(0), network_setting("core/rmem_max").value_or(0)));
  return std::clamp(static_cast<int>(std::bit_width(largest)) - 16, 0, 14);
}

Result<Device> device_for(const CookieStage::Target& target) {
  const auto interface = find_interface(target.name);
  if (!target.has_native_xdp || !interface || !*interface) return fail("the program is not in native XDP");
  if ((*interface)->framing != Framing::ethernet) return fail("the device is not Ethernet");
  auto device = describe_device((*interface)->index);
  RLBPF_CHECK(device);
  if (device->is_bond()) return fail("the device is a bond");
  if (!sends_xdp_frames(*device))
    return fail("the veth's peer takes no frames from XDP while its GRO is off");
  return device;
}

}  // namespace

struct CookieStage::State {
  Result<> load() {
    if (!object && load_fault.empty()) {
      object.reset(cookie_stage_bpf__open_and_load());
      if (!object) load_fault = "the kernel refused the cookie programs: " + describe_errno();
    }
    return object ? Result<>() : Failure(load_fault);
  }

  // Gives the device's index.
  Result<unsigned> start_on(const Target& target, const Program& program) {
    const auto device = device_for(target);
    RLBPF_CHECK(device);
    RLBPF_CHECK(load());
    Descriptor& link = links[device->index];
    if (interface_of(link) != device->index)
      link = link_at_tcx(bpf_program__fd(object->progs.rlbpf_admit), device->index);
    const rlbpf_cookie_device terms{.mtu = std::min(device->mtu, 65535U),
                                    .window_scale = own_window_scale(),
                                    .is_veth = device->is_veth()};
    const std::uint32_t first = 0;
    const int answer = bpf_program__fd(object->progs.rlbpf_answer);
    // Filling the slot patches the running program, so it is done once for each.
    std::uint32_t present = 0;
    const int slot = program.map_fd("cookie_stage");
    if (!link ||
        bpf_map_update_elem(bpf_map__fd(object->maps.devices), &device->index, &terms, BPF_ANY) != 0 ||
        (bpf_map_lookup_elem(slot, &first, &present) != 0 &&
         bpf_map_update_elem(slot, &first, &answer, BPF_ANY) != 0))
      return fail("the cookie programs cannot be attached: {}", describe_errno());
    return device->index;
  }

  // The links stay, for the cookies that are still on their way back.
  void stop_on_all_but(const std::vector<unsigned>& running) {
    std::erase_if(links, [&](const auto& entry) {
      if (std::ranges::count(running, entry.first) > 0) return false;
      bpf_map_delete_elem(bpf_map__fd(object->maps.devices), &entry.first);
      return interface_of(entry.second) == 0;
    });
  }

  rlbpf_cookie_counters counters() const {
    rlbpf_cookie_counters sum{};
    if (!object) return sum;
    std::vector<rlbpf_cookie_counters> per_cpu(libbpf_num_possible_cpus());
    const std::uint32_t key = 0;
    bpf_map_lookup_elem(bpf_map__fd(object->maps.cookie_counters), &key, per_cpu.data());
    for (const rlbpf_cookie_counters& each : per_cpu) {
      sum.sent += each.sent;
      sum.admitted += each.admitted;
      sum.trials_failed += each.trials_failed;
      sum.trials_passed += each.trials_passed;
    }
    return sum;
  }

  void follow_trials() {
    const rlbpf_cookie_counters now = counters();
    if (now.trials_failed != seen.trials_failed) trial_failed = true;
    if (now.trials_passed != seen.trials_passed) trial_failed = false;
    seen = now;
  }

  std::unique_ptr<cookie_stage_bpf, void (*)(cookie_stage_bpf*)> object{nullptr, cookie_stage_bpf__destroy};
  std::string load_fault;
  std::map<unsigned, Descriptor> links;  // at TC, by the device's index
  std::map<std::string, CookieStatus> statuses;
  rlbpf_cookie_counters seen{};
  bool trial_failed = false;
};

CookieStage::CookieStage() : state_(std::make_unique<State>()) {}
CookieStage::~CookieStage() = default;

bool CookieStage::is_wanted_by(const Policy& policy) {
  return std::ranges::any_of(policy.packets, &PacketRule::counts_handshakes) && kernel_admits_cookies();
}

void CookieStage::follow(const Program& program, const std::vector<Target>& targets) {
  std::map<std::string, CookieStatus> statuses;
  std::vector<unsigned> running;
  if (program.counts_handshakes()) {
    state_->follow_trials();
    const std::string obstacle = host_obstacle();
    for (const Target& target : targets) {
      Result<unsigned> started = obstacle.empty() ? state_->start_on(target, program) : Failure(obstacle);
      if (started) running.push_back(*started);
      if (started && state_->trial_failed)
        started =
            fail("cookies sent from XDP made no connection, as under a firewall that wants to see each SYN");
      const std::string taker = started ? "answered with cookies in XDP"
                                        : "left to the kernel's own SYN cookies, because " + started.error();
      if (!status(target.name).detail.starts_with(taker))
        log::info("SYN floods on {} are {}", target.name, taker);
      statuses[target.name] = {started.has_value(),
                               taker +
                                   "; SYNs that are forwarded or go through DNAT pass uncounted, "
                                   "for the host behind to answer"};
    }
  }
  state_->stop_on_all_but(running);
  state_->statuses = std::move(statuses);
}

CookieStatus CookieStage::status(const std::string& interface) const {
  const auto found = state_->statuses.find(interface);
  return found != state_->statuses.end() ? found->second : CookieStatus();
}

CookieTotals CookieStage::totals() const {
  const rlbpf_cookie_counters counted = state_->counters();
  return {counted.sent, counted.admitted};
}

}  // namespace rlbpf
