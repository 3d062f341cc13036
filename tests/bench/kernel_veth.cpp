#include <bpf/libbpf.h>
#include <linux/if_packet.h>
#include <net/if.h>
#include <sched.h>
#include <sys/socket.h>

#include <cstdlib>
#include <thread>

#include "bench/kernel.hpp"
#include "bench/kernel_peers_layout.h"
#include "bench/rounds.hpp"
#include "kernel/libbpf_options.hpp"

namespace rlbpf::bench {
namespace {

constexpr int kVethRounds = 25;
constexpr int kBatch = 512;
constexpr int kBatches = 72;  // long enough for warm caches, as in a real flood

void shell(const std::string& command) {
  if (std::system(command.c_str()) != 0) throw std::runtime_error("failed: " + command);
}

void attach_filter(int program, std::uint32_t priority) {
  LibbpfOptions<bpf_tc_hook> hook;
  hook.ifindex = static_cast<int>(if_nametoindex("in"));
  hook.attach_point = BPF_TC_INGRESS;
  bpf_tc_hook_create(&hook);
  LibbpfOptions<bpf_tc_opts> filter;
  filter.prog_fd = program;
  filter.priority = priority;
  if (bpf_tc_attach(&hook, &filter) != 0)
    throw std::runtime_error("cannot add a filter: " + describe_errno());
}

// A veth in a network namespace of its own, which lasts as long as the socket that sends into it.
class Wire {
 public:
  explicit Wire(const std::function<void()>& guard_it) {
    std::exception_ptr failure;
    std::thread([&] {
      try {
        open(guard_it);
      } catch (...) {
        failure = std::current_exception();
      }
    }).join();
    if (failure) std::rethrow_exception(failure);
  }

  // The receiving side runs within the sender's call, so this is the time of both.
  double time(bool new_sources) {
    std::vector<std::vector<std::uint8_t>> frames(kBatch);
    std::vector<iovec> parts(kBatch);
    std::vector<mmsghdr> messages(kBatch);
    Nanos spent = 0;
    for (int batch = 0; batch < kBatches; ++batch) {
      for (int i = 0; i < kBatch; ++i) {
        frames[i] = udp_frame(nth_source(new_sources ? ++position_ : 0));
        parts[i] = {frames[i].data(), frames[i].size()};
        messages[i].msg_hdr = {.msg_iov = &parts[i], .msg_iovlen = 1};
      }
      const Nanos started = steady_now();
      if (sendmmsg(socket_.get(), messages.data(), kBatch, 0) != kBatch)
        throw std::runtime_error("cannot send: " + describe_errno());
      spent += steady_now() - started;
    }
    return static_cast<double>(spent) / (kBatch * kBatches);
  }

 private:
  void open(const std::function<void()>& guard_it) {
    if (unshare(CLONE_NEWNET) != 0)
      throw std::runtime_error("cannot make a network namespace: " + describe_errno());
    shell(
        "ip link add in address 02:00:00:00:00:01 type veth peer name out && ip link set in up && ip link "
        "set out up");
    guard_it();
    socket_.reset(socket(AF_PACKET, SOCK_RAW, 0));
    const sockaddr_ll address{.sll_family = AF_PACKET,
                              .sll_ifindex = static_cast<int>(if_nametoindex("out"))};
    if (bind(socket_.get(), reinterpret_cast<const sockaddr*>(&address), sizeof address) != 0)
      throw std::runtime_error("cannot bind: " + describe_errno());
  }

  Descriptor socket_;
  std::uint32_t position_ = 0;
};

void add_nftables(const std::string& rule) {
  shell(
      fmt::format("nft -f - <<END\ntable netdev bench {{\nset sources {{ type ipv4_addr; size 1048576; flags "
                  "dynamic, timeout; timeout 1m; }}\n"
                  "chain ingress {{\ntype filter hook ingress device in priority 0;\n{}\ndrop\n}}\n}}\nEND",
                  rule));
}

void add_iptables(const std::string& rule) {
  if (!rule.empty()) shell("iptables -t raw -A PREROUTING " + rule);
  shell("iptables -t raw -A PREROUTING -j DROP");
}

}  // namespace

// A plain drop follows each limiter, so that what it lets by costs nothing further. The peers have one
// rule and no lists, and tables that the flood does not fill.
void compare_over_veth() {
  const Limiter limiter(kFloodRate);
  const Peers peers(kFloodRate);
  std::vector<Wire> wires;
  wires.emplace_back([&] { attach_filter(peers.plain_drop(), 2); });
  wires.emplace_back([&] {
    attach_filter(limiter.program.fd(Hook::tc, Framing::ethernet).value(), 1);
    attach_filter(peers.plain_drop(), 2);
  });
  wires.emplace_back([] { add_nftables(""); });
  wires.emplace_back([] {
    add_nftables(fmt::format(
        "udp dport {0} update @sources {{ ip saddr limit rate over {1}/second burst {1} packets }} drop",
        kFloodPort, kFloodRate));
  });
  wires.emplace_back([] { add_iptables(""); });
  wires.emplace_back([] {
    add_iptables(
        fmt::format("-p udp --dport {0} -m hashlimit --hashlimit-name bench --hashlimit-mode srcip "
                    "--hashlimit-above {1}/second --hashlimit-burst {1} "
                    "--hashlimit-htable-size 1048576 --hashlimit-htable-max 1048576 "
                    "--hashlimit-htable-gcinterval 60000 -j DROP",
                    kFloodPort, kFloodRate));
  });

  fmt::print(
      "\nOver veth, ns added to a plain drop at the same hook\n{:<22}{:>10}{:>10}{:>11}  rlbpf to the better "
      "peer\n",
      "", "rlbpf, TC", "nftables", "hashlimit");
  for (const bool new_sources : {false, true}) {
    std::vector<Contender> added;
    for (std::size_t i = 0; i < wires.size(); i += 2)
      added.emplace_back([&, i] { return wires[i + 1].time(new_sources) - wires[i].time(new_sources); });
    const std::vector<double> ns = medians_of_rounds(kVethRounds, added);
    fmt::print("{:<22}{:>10.0f}{:>10.0f}{:>11.0f}  {}\n",
               new_sources ? "Every source new" : "One flooding source", ns[0], ns[1], ns[2],
               against(ns[0] / std::min(ns[1], ns[2]), 1));
  }
}

}  // namespace rlbpf::bench
