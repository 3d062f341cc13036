#pragma once

#include <memory>
#include <string>
#include <vector>

#include "kernel/program.hpp"

struct peers_bpf;

namespace rlbpf::bench {

constexpr std::uint16_t kFloodPort = 5353;
constexpr std::uint32_t kFloodRate = 1000;

// The limiter with `rules` rules, of which the flood meets the last, and with an allow and a deny list.
struct Limiter {
  explicit Limiter(std::uint32_t rate, int rules = 8);

  void ban_others(std::uint32_t count);
  int xdp() const { return program.fd(Hook::xdp, Framing::ethernet).value(); }
  // Of all the maps that the program uses, as the kernel counts them: shared, and for each CPU.
  std::pair<std::size_t, std::size_t> memory() const;

  Ledger ledger;
  Program program;
};

class Peers {
 public:
  explicit Peers(std::uint32_t textbook_rate);

  int floor() const;
  int textbook() const;
  int plain_drop() const;
  // Nanoseconds a packet under BPF_PROG_TEST_RUN. `sources` is a power of two, or 0 for a new one each time.
  double time(int program, std::uint32_t sources, int packets);

 private:
  std::shared_ptr<peers_bpf> programs_;
  std::uint32_t position_ = 0;
};

// The same from one source, with nothing in front of the program.
double time_one_source(int program, int packets);
std::vector<std::uint8_t> udp_frame(std::uint32_t source);

void compare_over_veth();

}  // namespace rlbpf::bench
