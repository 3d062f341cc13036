// A deny list of a million entries, from its file to the verdicts.
#include <fstream>

#include "hook_test.hpp"
#include "policy/parse.hpp"
#include "support/temporary_folder.hpp"

namespace rlbpf::test {
namespace {

constexpr std::uint32_t kEntries = 1'000'000;

// Scattered IPv4, crowded IPv4 and IPv6. No two are adjacent, so none merge.
Address entry(std::uint32_t number) {
  if (number % 4 == 0) return {client(Family::v6, number).high, 2};
  return Address::from_v4(number % 4 == 1 ? (10U << 24) + 2 * number : (11U << 24) + 3500 * number);
}

std::shared_ptr<Policy> policy_with_file() {
  const TemporaryFolder folder;
  std::string lines;
  for (std::uint32_t number = 0; number < kEntries; ++number) lines += entry(number).to_string() + "\n";
  std::ofstream(folder / "feed.txt") << lines;
  Bundle bundle = bundle_of_text(folder / "policy.yaml", "version: 1\ndeny_files: [feed.txt]");
  Diagnostics diagnostics;
  auto policy = parse_policy(Inputs::from_host(bundle), diagnostics);
  if (!policy) throw std::invalid_argument(diagnostics.to_string());
  return policy;
}

class DenyFile : public HookTest {};
RLBPF_ON_BOTH_HOOKS(DenyFile);

TEST_P(DenyFile, OfAMillionEntriesDropsThemAndNotTheirNeighbours) {
  constexpr std::uint32_t kStride = 333;  // meets each kind of entry, and the last
  static const auto policy = policy_with_file();
  ASSERT_EQ(policy->deny.size(), kEntries);
  const Harness limiter(hook(), *policy);
  for (std::uint32_t number = 0; number < kEntries; number += kStride) {
    const Address listed = entry(number);
    for (const int distance : {-1, 0, 1}) {
      const Address source{listed.high, listed.low + distance};
      ASSERT_EQ(limiter.send(Packet::udp(9).from(source)), distance == 0 ? Verdict::drop : Verdict::pass)
          << source.to_string();
    }
  }
}

}  // namespace
}  // namespace rlbpf::test
