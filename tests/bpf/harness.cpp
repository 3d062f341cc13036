#include "harness.hpp"

#include <bpf/bpf.h>
#include <linux/pkt_cls.h>

#include <stdexcept>

#include "injected_clock.h"
#include "kernel/libbpf_options.hpp"
#include "support/must.hpp"
#include "support/policy_text.hpp"

// Last, as it names struct injected_clock without declaring it.
#include <clocked_limiter.skel.h>

namespace rlbpf::test {
namespace {

std::span<const char> clocked_object() {
  std::size_t size = 0;
  const auto* bytes = static_cast<const char*>(clocked_limiter_bpf__elf_bytes(&size));
  return {bytes, size};
}

Verdict verdict_of(Hook hook, int code) {
  if (code == (hook == Hook::xdp ? XDP_PASS : TC_ACT_UNSPEC)) return Verdict::pass;
  if (code == (hook == Hook::xdp ? XDP_DROP : TC_ACT_SHOT)) return Verdict::drop;
  throw std::runtime_error("the program returned " + std::to_string(code));
}

}  // namespace

Harness::Harness(Hook hook, std::string_view policy, HarnessOptions options)
    : Harness(hook, *policy_from(policy), std::move(options)) {}

Harness::Harness(Hook hook, const Policy& policy, HarnessOptions options)
    : hook_(hook), options_(std::move(options)), ledger_(must(Ledger::create(options_.most_sources))) {
  load(policy);
}

Harness& Harness::shared(Hook hook, std::string_view policy) {
  static std::map<std::string, Harness> loaded;
  Harness& harness = loaded.try_emplace(std::string(policy), hook, policy).first->second;
  harness.select(hook);
  harness.advance(kDay);
  return harness;
}

void Harness::apply(std::string_view policy) { load(*policy_from(policy)); }

void Harness::load(const Policy& policy) {
  const bool injected = options_.clock == Clock::injected;
  KernelTraits traits = KernelTraits::of_host();
  if (injected) traits.tick = kInjectedTick;
  const KernelImage image =
      compile_image(policy, options_.exempt, ledger_.header(), traits, injected ? now_ : steady_now());
  program_ = must(Program::load(image, ledger_, injected ? clocked_object() : Program::embedded_object()));
  select(hook_);
  if (injected) publish_time();
}

void Harness::select(Hook hook) {
  hook_ = hook;
  ethernet_program_ = must(program_->fd(hook_, Framing::ethernet));
}

void Harness::ban(std::string_view prefix, Nanos length, std::vector<PortRange> ports) {
  must(ledger_.bans().put({must(Prefix::parse(prefix)), now_ + length, std::move(ports)}));
}

void Harness::ban_at_entrances(std::string_view prefix, Nanos length) {
  must(ledger_.bans().put({must(Prefix::parse(prefix)), now_ + length, {{80, 80}}, true}));
}

void Harness::advance(Nanos duration) {
  now_ += duration;
  publish_time();
}

void Harness::publish_time() const {
  const auto now = static_cast<__u64>(now_);
  const injected_clock clock{
      .precise_ns = now, .coarse_ns = now - now % kInjectedTick, .tick = now / kInjectedTick};
  const std::uint32_t key = 0;
  if (bpf_map_update_elem(program_->map_fd(".data.clock"), &key, &clock, BPF_ANY) != 0) {
    throw std::runtime_error("cannot set the clock: " + describe_errno());
  }
}

Verdict Harness::send(const Frame& frame, int repeat) const {
  LibbpfOptions<bpf_test_run_opts> run;
  run.data_in = frame.bytes.data();
  run.data_size_in = frame.bytes.size();
  run.repeat = repeat;
  __sk_buff merged{};
  if (frame.segment_size != 0) {
    merged.gso_size = frame.segment_size;
    run.ctx_in = &merged;
    run.ctx_size_in = sizeof merged;
  }
  if (bpf_prog_test_run_opts(frame.framing == Framing::ethernet ? ethernet_program_
                                                                : must(program_->fd(hook_, Framing::bare_ip)),
                             &run) != 0) {
    throw std::runtime_error("cannot run the program: " + describe_errno());
  }
  return verdict_of(hook_, static_cast<int>(run.retval));
}

std::uint64_t Harness::passed_of(std::uint64_t count, const Packet& packet) const {
  const Frame frame = packet.frame();
  std::uint64_t passed = 0;
  for (std::uint64_t i = 0; i < count; ++i) passed += send(frame) == Verdict::pass ? 1 : 0;
  return passed;
}

PacketTotals Harness::totals() const {
  PacketTotals totals;
  program_->add_counts_to(totals);
  return totals;
}

}  // namespace rlbpf::test
