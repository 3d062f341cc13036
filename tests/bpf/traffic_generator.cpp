#include "traffic_generator.hpp"

#include <bpf/bpf.h>
#include <traffic_generator.skel.h>

#include <cmath>
#include <numeric>

#include "cpus.hpp"
#include "kernel/libbpf_options.hpp"
#include "support/must.hpp"
#include "support/policy_text.hpp"

namespace rlbpf::test {
namespace {

Program load_generator(std::string_view policy, const Ledger& ledger) {
  KernelTraits traits = KernelTraits::of_host();
  traits.tick = TRAFFIC_TICK_NS;
  std::size_t size = 0;
  const auto* bytes = static_cast<const char*>(traffic_generator_bpf__elf_bytes(&size));
  return must(Program::load(compile_image(*policy_from(policy), {}, ledger.header(), traits, kDay), ledger,
                            {bytes, size}));
}

}  // namespace

TrafficGenerator::TrafficGenerator(std::string_view policy, std::size_t most_sources)
    : ledger_(must(Ledger::create(most_sources))), program_(load_generator(policy, ledger_)) {}

std::uint64_t TrafficGenerator::send(Hook hook, const Stream& stream, int cpu) {
  publish(stream);
  const std::uint64_t passed = on_cpu(cpu, [&] { return run(hook, stream.frame); });
  account_for(stream.packets);
  return passed;
}

std::uint64_t TrafficGenerator::race(Hook hook, const Stream& stream) {
  must(program_.fd(hook, Framing::ethernet));
  publish(stream);
  const auto passed = on_cpus(usable_cpus().size(), [&] { return run(hook, stream.frame); });
  account_for(stream.packets * passed.size());
  return std::reduce(passed.begin(), passed.end());
}

PacketTotals TrafficGenerator::totals() const {
  PacketTotals totals;
  program_.add_counts_to(totals);
  return totals;
}

void TrafficGenerator::publish(const Stream& stream) {
  plan_.gap = static_cast<__u64>(std::ceil(std::ldexp(stream.gap_ns, TRAFFIC_TIME_SHIFT)));
  plan_.packets = stream.packets;
  plan_.spoofed_source = stream.spoofed ? next_spoofed_source_ : 0;
  const std::uint32_t key = 0;
  if (bpf_map_update_elem(program_.map_fd(".data.plan"), &key, &plan_, BPF_ANY) != 0) {
    throw std::runtime_error("cannot set the traffic plan: " + describe_errno());
  }
}

std::uint64_t TrafficGenerator::run(Hook hook, const Frame& frame) const {
  LibbpfOptions<bpf_test_run_opts> options;
  options.data_in = frame.bytes.data();
  options.data_size_in = frame.bytes.size();
  if (bpf_prog_test_run_opts(must(program_.fd(hook, Framing::ethernet)), &options) != 0) {
    throw std::runtime_error("cannot run the traffic generator: " + describe_errno());
  }
  return options.retval;
}

void TrafficGenerator::account_for(std::uint64_t packets) {
  const std::uint64_t elapsed = plan_.elapsed + packets * plan_.gap;
  plan_.start_ns += elapsed >> TRAFFIC_TIME_SHIFT;
  plan_.elapsed = elapsed % (1 << TRAFFIC_TIME_SHIFT);
  if (plan_.spoofed_source != 0) next_spoofed_source_ += packets;
}

}  // namespace rlbpf::test
