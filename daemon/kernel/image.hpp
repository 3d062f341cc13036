#pragma once

#include <array>
#include <memory>
#include <string>
#include <vector>

#include "policy/policy.hpp"
#include "rlbpf/kernel_layout.h"

namespace rlbpf {

struct KernelTraits {
  Nanos tick = 4 * kMillisecond;  // the coarse clock's step
  unsigned cpus = 1;

  static KernelTraits of_host();
};

struct RuleLabel {
  std::string name;  // empty for an index that no rule has
  Mode mode = Mode::block;
};

// A policy in the form that the BPF programs read.
struct KernelImage {
  std::unique_ptr<rlbpf_config> config;
  std::vector<rlbpf_span> spans;
  std::vector<rlbpf_v4_range> v4_ranges;
  std::vector<rlbpf_v6_range> v6_ranges;
  std::vector<rlbpf_address_class> address_classes;
  std::array<RuleLabel, RLBPF_RULE_COUNT> labels;
};

// `exempt` joins the allow list. `now` is on the steady clock.
KernelImage compile_image(const Policy& policy, const std::vector<Prefix>& exempt,
                          const rlbpf_ledger_header& ledger, KernelTraits traits, Nanos now);

rlbpf_address to_kernel_address(Address address);

}  // namespace rlbpf
