#pragma once

#include <map>
#include <optional>
#include <set>
#include <string>
#include <vector>

#include "app/policy_manager.hpp"
#include "base/clock.hpp"

namespace rlbpf {

// Applies the policy file once it, or a file that it names, has changed and come to rest.
// It polls stat(), which follows a swapped link anywhere in a path and works where inotify hears nothing.
class PolicyWatch {
 public:
  static constexpr Nanos kPeriod = 100 * kMillisecond;

  PolicyWatch(std::string path, PolicyManager& manager) : path_(std::move(path)), manager_(manager) {}

  // To be called every kPeriod. It reads no file while none changes.
  void look(Nanos now);

 private:
  using Stamps = std::map<std::string, std::string>;  // by path

  Stamps take_stamps();
  bool is_at_rest(const Stamps& stamps, Nanos now);

  const std::string path_;
  PolicyManager& manager_;
  std::optional<Stamps> listed_;  // the folder's entries when its documents were picked
  std::vector<std::string> documents_;
  std::set<std::string> named_files_;
  // Empty at first, as the files may have changed since the manager read them.
  std::optional<Stamps> handled_;
  Stamps latest_;
  Nanos latest_since_ = 0;
};

}  // namespace rlbpf
