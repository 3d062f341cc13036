#include <arpa/inet.h>
#include <bpf/bpf.h>
#include <linux/if_ether.h>
#include <netinet/ip.h>
#include <netinet/udp.h>

#include <cstring>

#include "base/files.hpp"
#include "base/text.hpp"
#include "bench/kernel.hpp"
#include "bench/kernel_peers_layout.h"
#include "kernel/libbpf_options.hpp"
#include "peers.skel.h"
#include "support/must.hpp"
#include "support/policy_text.hpp"

namespace rlbpf::bench {
namespace {

using test::must;

constexpr std::size_t kPayloadAt = ETH_HLEN + sizeof(iphdr) + sizeof(udphdr);

std::string policy_text(std::uint32_t rate, int rules) {
  std::string text = "allow: [10.1.0.0/16, 192.0.2.0/25, '2001:db8:1::/48']\ndeny: ['2001:db8:2::/48'";
  for (std::uint32_t i = 0; i < 1000; ++i)
    text += fmt::format(", {}/28", Address::from_v4(nth_source(~i - 1) & ~15U).to_string());
  text += "]\npackets:\n";
  for (int i = 1; i < rules; ++i) {
    text += fmt::format("- {{name: r{}, match: {{protocol: {}, ports: [{}]}}, rate: 100/s}}\n", i,
                        i % 2 == 0 ? "udp" : "tcp", 1000 + i);
  }
  return text + fmt::format("- {{name: flood, match: {{protocol: udp, ports: [{}]}}, rate: {}/s}}\n",
                            kFloodPort, rate);
}

double run(int program, const std::vector<std::uint8_t>& frame, int packets) {
  LibbpfOptions<bpf_test_run_opts> options;
  options.data_in = frame.data();
  options.data_size_in = frame.size();
  options.repeat = packets;
  // The kernel's own figure is cut to whole nanoseconds.
  const Nanos started = read_clock(CLOCK_THREAD_CPUTIME_ID);
  if (bpf_prog_test_run_opts(program, &options) != 0 || options.retval == XDP_ABORTED)
    throw std::runtime_error("a test run failed: " + describe_errno());
  return static_cast<double>(read_clock(CLOCK_THREAD_CPUTIME_ID) - started) / packets;
}

}  // namespace

Limiter::Limiter(std::uint32_t rate, int rules)
    : ledger(must(Ledger::create(1 << 20))),
      program(must(Program::load(compile_image(*test::policy_from(policy_text(rate, rules)), {},
                                               ledger.header(), KernelTraits::of_host(), steady_now()),
                                 ledger))) {}

void Limiter::ban_others(std::uint32_t count) {
  for (std::uint32_t i = 0; i < count; ++i) {
    must(ledger.bans().put(
        {Prefix::single(Address::from_v4(nth_source(i))), steady_now() + kHour, {{80, 80}}}));
  }
}

std::pair<std::size_t, std::size_t> Limiter::memory() const {
  std::array<std::uint32_t, 64> ids{};
  bpf_prog_info info{};
  info.nr_map_ids = ids.size();
  info.map_ids = reinterpret_cast<std::uintptr_t>(ids.data());
  std::uint32_t size = sizeof info;
  bpf_obj_get_info_by_fd(xdp(), &info, &size);
  std::pair<std::size_t, std::size_t> bytes;
  for (const std::uint32_t id : std::span(ids).first(info.nr_map_ids)) {
    const Descriptor map(bpf_map_get_fd_by_id(id));
    const std::string facts = must(read_file(fmt::format("/proc/self/fdinfo/{}", map.get()), 4096));
    const auto fact = [&](const std::string& name) {
      return std::stoull(facts.substr(facts.find(name) + name.size()));
    };
    if (fact("map_type:") == BPF_MAP_TYPE_PERCPU_ARRAY) {
      bytes.second += fact("memlock:") / libbpf_num_possible_cpus();
    } else {
      bytes.first += fact("memlock:");
    }
  }
  return bytes;
}

std::vector<std::uint8_t> udp_frame(std::uint32_t source) {
  std::vector<std::uint8_t> frame(ETH_ZLEN);
  const ethhdr ethernet{{2, 0, 0, 0, 0, 1}, {2, 0, 0, 0, 0, 2}, htons(ETH_P_IP)};
  iphdr ip{.ihl = 5,
           .version = 4,
           .tot_len = htons(ETH_ZLEN - ETH_HLEN),
           .ttl = 64,
           .protocol = IPPROTO_UDP,
           .saddr = source,
           .daddr = inet_addr("198.51.100.1")};
  std::array<std::uint16_t, sizeof ip / 2> words{};
  std::memcpy(words.data(), &ip, sizeof ip);
  std::uint32_t sum = 0;
  for (const std::uint16_t word : words) sum += word;
  ip.check = ~(sum % 0xffff);
  const std::array<std::uint16_t, 4> udp{htons(40000), htons(kFloodPort),
                                         htons(ETH_ZLEN - ETH_HLEN - sizeof ip), 0};
  std::memcpy(frame.data(), &ethernet, ETH_HLEN);
  std::memcpy(&frame[ETH_HLEN], &ip, sizeof ip);
  std::memcpy(&frame[ETH_HLEN + sizeof ip], udp.data(), sizeof udp);
  return frame;
}

double time_one_source(int program, int packets) {
  return run(program, udp_frame(inet_addr("198.51.100.10")), packets);
}

Peers::Peers(std::uint32_t textbook_rate) : programs_(peers_bpf__open(), peers_bpf__destroy) {
  programs_->rodata->textbook_interval = kSecond / textbook_rate;
  programs_->rodata->textbook_depth = kSecond;
  if (peers_bpf__load(programs_.get()) != 0)
    throw std::runtime_error("cannot load the peers: " + describe_errno());
}

int Peers::floor() const { return bpf_program__fd(programs_->progs.parse_and_drop); }
int Peers::textbook() const { return bpf_program__fd(programs_->progs.textbook); }
int Peers::plain_drop() const { return bpf_program__fd(programs_->progs.plain_drop); }

double Peers::time(int program, std::uint32_t sources, int packets) {
  const std::uint32_t key = 0;
  bpf_map_update_elem(bpf_map__fd(programs_->maps.measured), &key, &program, BPF_ANY);
  std::vector<std::uint8_t> frame = udp_frame(0);
  const source_cycle cycle{position_, sources - 1};
  std::memcpy(&frame[kPayloadAt], &cycle, sizeof cycle);
  position_ += packets;
  return run(bpf_program__fd(programs_->progs.vary_source), frame, packets);
}

}  // namespace rlbpf::bench
