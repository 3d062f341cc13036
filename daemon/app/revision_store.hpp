#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include "base/result.hpp"
#include "rlbpf/state.pb.h"

namespace rlbpf {

// The applied policies in the state folder, a file each.
class RevisionStore {
 public:
  static constexpr std::size_t kKept = 20;

  explicit RevisionStore(const std::string& state_folder) : folder_(state_folder + "/revisions") {}

  // Newest first, damaged ones included.
  std::vector<std::uint64_t> numbers() const;
  Result<v1::StoredRevision> read(std::uint64_t number) const;
  Result<> write(const v1::StoredRevision& revision) const;
  void remove(std::uint64_t number) const;
  // Removes all but the newest, and `spared`.
  void prune(std::uint64_t spared) const;

 private:
  std::string path(std::uint64_t number) const { return fmt::format("{}/{:06}.policy", folder_, number); }

  std::string folder_;
};

}  // namespace rlbpf
