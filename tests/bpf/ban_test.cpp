// What a ban in the kernel's table drops, and for how long.
#include <netinet/ip_icmp.h>

#include "cases.hpp"
#include "cpus.hpp"

namespace rlbpf::test {
namespace {

using enum Verdict;

class Bans : public HookTest {};
RLBPF_ON_BOTH_HOOKS(Bans);

TEST_P(Bans, CoverTheirPortsUntilTheyExpireAndOnlyLimitControlMessages) {
  const Pinned pinned;
  Harness limiter(hook(), "allow: [192.0.2.9]");
  const auto to = [&](std::uint16_t port, std::string_view source) {
    return limiter.send(Packet::udp(port).from(source));
  };
  limiter.ban("192.0.2.0/24", kMinute);
  limiter.ban("2001:db8::/64", kHour, {{80, 81}});

  EXPECT_EQ(to(22, "192.0.2.255"), drop);
  EXPECT_EQ(to(22, "192.0.3.0"), pass);
  EXPECT_EQ(to(22, "192.0.2.9"), pass);
  EXPECT_EQ(to(81, "2001:db8::1"), drop);
  EXPECT_EQ(to(82, "2001:db8::1"), pass);
  EXPECT_EQ(to(80, "2001:db8::1"), drop);
  EXPECT_EQ(limiter.passed_of(2100, Packet::icmp(ICMP_DEST_UNREACH, ICMP_FRAG_NEEDED).from("192.0.2.1")),
            2000);

  limiter.advance(kMinute);
  EXPECT_EQ(to(22, "192.0.2.255"), pass);
  EXPECT_EQ(to(80, "2001:db8::1"), drop);
}

}  // namespace
}  // namespace rlbpf::test
