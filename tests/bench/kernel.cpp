#include "bench/kernel.hpp"

#include "bench/rounds.hpp"
#include "bpf/cpus.hpp"

namespace rlbpf::bench {
namespace {

constexpr int kRounds = 21;
constexpr int kPackets = 1 << 18;
constexpr std::uint32_t kAmpleRate = 500'000'000;

void print_row(std::string_view name, const std::vector<double>& ns, double most) {
  fmt::print("{:<22}{:>7.1f}{:>10.1f}{:>7.1f}  {}; {:.2f}x above the floor\n", name, ns[0], ns[1], ns[2],
             against(ns[0] / ns[1], most), (ns[0] - ns[2]) / (ns[1] - ns[2]));
}

std::vector<double> from_one_source(std::initializer_list<int> programs) {
  std::vector<Contender> contenders;
  for (const int program : programs)
    contenders.emplace_back([program] { return time_one_source(program, kPackets); });
  return medians_of_rounds(kRounds, contenders);
}

void compare_with_textbook(std::uint32_t bans) {
  Limiter limiter(kFloodRate);
  limiter.ban_others(bans);
  Peers peers(kFloodRate);
  fmt::print(
      "BPF_PROG_TEST_RUN on XDP, ns a packet; 8 rules, allow and deny lists, {} bans\n{:<22}{:>7}{:>10}{:>7} "
      " "
      "rlbpf to textbook\n",
      bans, "", "rlbpf", "textbook", "floor");
  const std::vector<double> flood = from_one_source({limiter.xdp(), peers.textbook(), peers.floor()});
  print_row("Dropping a flood", flood, 0.5);

  std::vector<Contender> churn;
  for (const int program : {limiter.xdp(), peers.textbook(), peers.floor()}) {
    peers.time(program, 0, 12 * kPackets);
    churn.emplace_back([&peers, program] { return peers.time(program, 0, kPackets / 2); });
  }
  print_row("Every source new", medians_of_rounds(kRounds, churn), 0.25);

  Limiter ample(kAmpleRate);
  ample.ban_others(bans);
  const Peers ample_peers(kAmpleRate);
  print_row("A conforming source", from_one_source({ample.xdp(), ample_peers.textbook(), peers.floor()}), 1);
  fmt::print("Dropping a flood costs {:.2f}x the floor.\n\n", flood[0] / flood[2]);
}

void show_scaling() {
  const Limiter limiter(kFloodRate);
  const Limiter ample(kAmpleRate);
  const auto row = [](std::string_view name, const std::vector<double>& ns) {
    fmt::print("{:<52}{:>7.1f}{:>7.1f}\n", name, ns[0], ns[1]);
  };
  const auto on_cpus = [](std::size_t count, int program) {
    return [=] {
      return std::ranges::max(test::on_cpus(count, [=] { return time_one_source(program, 4 * kPackets); }));
    };
  };
  fmt::print("Scaling, ns a packet on each CPU\n");
  row("1 and 2 CPUs, one flooding source",
      medians_of_rounds(kRounds, {on_cpus(1, limiter.xdp()), on_cpus(2, limiter.xdp())}));
  row("1 and 2 CPUs, one conforming source",
      medians_of_rounds(kRounds, {on_cpus(1, ample.xdp()), on_cpus(2, ample.xdp())}));

  const Limiter few(kFloodRate, 1);
  const Limiter many(kFloodRate, 64);
  row("1 and 64 rules, one flooding source", from_one_source({few.xdp(), many.xdp()}));

  Peers peers(kAmpleRate);
  for (const auto& [name, program] :
       {std::pair("rlbpf", ample.xdp()), std::pair("textbook", peers.textbook())}) {
    const auto among = [&, program](std::uint32_t sources) {
      return [&, program, sources] { return peers.time(program, sources, 4 * kPackets); };
    };
    row(fmt::format("1 thousand and 1 million active sources, {}", name),
        medians_of_rounds(5, {among(1 << 10), among(1 << 20)}));
  }
  const auto [shared, per_cpu] = limiter.memory();
  fmt::print(
      "Memory for a million sources: {:.1f} MiB (at most 64), and {} KiB for each CPU (at most 512).\n",
      static_cast<double>(shared) / (1 << 20), per_cpu >> 10);
}

}  // namespace
}  // namespace rlbpf::bench

int main() try {
  for (const std::uint32_t bans : {0, 100'000}) rlbpf::bench::compare_with_textbook(bans);
  rlbpf::bench::show_scaling();
  rlbpf::bench::compare_over_veth();
} catch (const std::exception& error) {
  fmt::print(stderr, "bench: {}\n", error.what());
  return 1;
}
