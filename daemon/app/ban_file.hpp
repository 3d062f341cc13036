// The state folder's file of bans. Its times are the wall clock's, and those here the steady clock's.
#pragma once

#include <map>

#include "base/clock.hpp"
#include "base/result.hpp"
#include "limiter/ban_list.hpp"

namespace rlbpf {

struct BanFile {
  struct Removal {
    Nanos at = 0;
    Nanos needed_until = 0;  // the end of the ban that it lifted
  };

  std::vector<Ban> bans;
  std::map<Prefix, Removal> removals;

  // A file that does not exist is empty.
  static Result<BanFile> read(const std::string& path, Instant now);
  Result<> write(const std::string& path, Instant now) const;
};

}  // namespace rlbpf
