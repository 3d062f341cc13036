#pragma once

#include <bitset>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "policy/policy.hpp"

// A reading is a path that some common backend takes a request's path for.
namespace rlbpf {

struct PathReading {
  std::string path;
  ReadingKinds kinds = 0;  // what such a backend does
  // The index of the reading that this one is an alias of, as "/login" is of "/login.json". A reading that no
  // honest client would provoke, as by "/static/..;/admin", counts as a separate request and has its own
  // index.
  std::size_t origin = 0;
  bool is_literal = false;  // no segment is parted, resolved or cut
};

// Knows which readings could meet one of a policy's routes.
class PathReader {
 public:
  explicit PathReader(std::span<const Route> routes);

  // Whether `path` is normalised as it stands, and has no other reading. This is the usual case, and quick.
  bool is_plain(std::string_view path) const;

  struct Context {
    const Route* route = nullptr;  // that the normalised path meets
    bool only_fetches = false;     // the method is GET or HEAD in every reading
    std::size_t methods = 1;       // that each reading will be tried with
  };
  // Adds to `out`, which holds the normalised path alone. False if there are too many to list.
  bool read(std::string_view path, const Context& context, std::vector<PathReading>& out) const;

 private:
  class Search;

  bool may_gain_slash(std::string_view path) const {
    return slashed_sizes_[path.size() % slashed_sizes_.size()];
  }

  ReadingKinds kinds_ = 0;          // that any route takes
  std::bitset<128> slashed_sizes_;  // of the paths that could meet another route with a slash added
  bool names_index_script_ = false;
};

}  // namespace rlbpf
