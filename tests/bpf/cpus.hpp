#pragma once

#include <sched.h>

#include <future>
#include <latch>
#include <stdexcept>
#include <vector>

#include "base/result.hpp"

namespace rlbpf::test {

inline std::vector<int> usable_cpus() {
  cpu_set_t allowed{};
  sched_getaffinity(0, sizeof allowed, &allowed);
  std::vector<int> cpus;
  for (int cpu = 0; cpu < CPU_SETSIZE; ++cpu) {
    if (CPU_ISSET(cpu, &allowed)) cpus.push_back(cpu);
  }
  return cpus;
}

// Of the calling thread. Returns an errno, or 0.
inline int pin_to(int cpu) {
  cpu_set_t only{};
  CPU_SET(cpu, &only);
  return sched_setaffinity(0, sizeof only, &only) == 0 ? 0 : errno;
}

// Keeps the calling thread on its CPU while it lasts.
class Pinned {
 public:
  Pinned() {
    sched_getaffinity(0, sizeof before_, &before_);
    pin_to(sched_getcpu());
  }
  ~Pinned() { sched_setaffinity(0, sizeof before_, &before_); }

 private:
  cpu_set_t before_{};
};

template <typename Work>
auto on_cpu(int cpu, const Work& work) {
  const auto pinned_work = [&] {
    if (const int error = pin_to(cpu))
      throw std::runtime_error("cannot pin a thread: " + describe_errno(error));
    return work();
  };
  return std::async(std::launch::async, pinned_work).get();
}

// Runs `work` on each of the first `count` usable CPUs at once, and returns what each run returned.
template <typename Work>
auto on_cpus(std::size_t count, const Work& work) {
  std::vector<int> cpus = usable_cpus();
  if (cpus.size() < count) throw std::runtime_error("too few CPUs");
  cpus.resize(count);
  std::latch ready(static_cast<std::ptrdiff_t>(count));
  const auto pinned_work = [&](int cpu) {
    const int error = pin_to(cpu);
    ready.arrive_and_wait();
    if (error != 0) throw std::runtime_error("cannot pin a thread: " + describe_errno(error));
    return work();
  };
  std::vector<std::future<decltype(work())>> runs;
  runs.reserve(count);
  for (const int cpu : cpus) runs.push_back(std::async(std::launch::async, pinned_work, cpu));
  std::vector<decltype(work())> results;
  results.reserve(count);
  for (auto& run : runs) results.push_back(run.get());
  return results;
}

}  // namespace rlbpf::test
