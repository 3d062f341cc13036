#pragma once

#include <fmt/format.h>

#include <algorithm>
#include <functional>
#include <string_view>
#include <vector>

namespace rlbpf::bench {

// One short measurement.
using Contender = std::function<double()>;

// Each contender's median. They take turns, so that a machine's moods touch them all alike.
inline std::vector<double> medians_of_rounds(int rounds, const std::vector<Contender>& contenders) {
  std::vector<std::vector<double>> samples(contenders.size());
  for (int round = 0; round < rounds; ++round) {
    for (std::size_t i = 0; i < contenders.size(); ++i) samples[i].push_back(contenders[i]());
  }
  std::vector<double> medians;
  for (std::vector<double>& each : samples) {
    std::ranges::sort(each);
    medians.push_back(each[each.size() / 2]);
  }
  return medians;
}

inline std::string against(double ratio, double most) {
  return fmt::format("{:.2f}x (at most {}x: {})", ratio, most, ratio <= most ? "met" : "MISSED");
}

}  // namespace rlbpf::bench
