// What a ban in the kernel's table drops, and for how long.
#include <net/ethernet.h>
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

TEST_P(Bans, AtEntrancesCoverNoOtherDestinationAndHideNoWiderBan) {
  const Pinned pinned;
  Harness limiter(hook(), "allow: [192.0.2.9]");
  // The first two are where every test packet goes.
  for (const char* entrance :
       {"198.51.100.1:8080", "[2001:db8:ffff::1]:8080", "198.51.100.2:80", "[2001:db8::2]:80"})
    ASSERT_TRUE(limiter.entrances().put({*Endpoint::parse(entrance)}));
  limiter.ban_at_entrances("192.0.2.1", kHour);
  limiter.ban_at_entrances("2001:db8::/64", kHour);

  for (const char* source : {"192.0.2.1", "2001:db8::1", "64:ff9b::192.0.2.1"}) {
    SCOPED_TRACE(source);
    const Packet to_listener = Packet::udp(8080).from(source);
    Frame to_another_host = to_listener.frame();
    to_another_host.bytes[ETH_HLEN + (Address::parse(source)->is_v4() ? 19 : 39)] = 2;

    EXPECT_EQ(limiter.passed_of(3, to_listener), 0);
    EXPECT_EQ(limiter.send(to_another_host), pass);
    EXPECT_EQ(limiter.send(to_listener.tagged(ETH_P_8021Q)), drop);
    EXPECT_EQ(limiter.send(Packet::udp(80).from(source)), pass);
  }

  limiter.ban("192.0.2.0/24", kMinute);
  limiter.advance(kSecond);
  EXPECT_EQ(limiter.send(Packet::udp(80).from("192.0.2.1")), drop);
}

}  // namespace
}  // namespace rlbpf::test
