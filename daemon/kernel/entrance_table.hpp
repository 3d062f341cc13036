#pragma once

#include <string>
#include <vector>

#include "base/address.hpp"
#include "base/descriptor.hpp"

namespace rlbpf {

// The kernel's set of entrances: the addresses and ports that lead to the daemon's listeners. Not safe from
// several threads.
class EntranceTable {
 public:
  struct Entry {
    Endpoint endpoint;
    bool is_learned = false;  // from a connection
  };

  static Result<EntranceTable> create();
  static Result<EntranceTable> open_pinned(const std::string& folder);
  static void unpin(const std::string& folder);

  int fd() const { return map_.get(); }

  // Reads what the table holds, which another daemon may have written.
  std::vector<Entry> load() const;
  Result<> put(const Entry& entry);
  void remove(const Endpoint& endpoint);

 private:
  Descriptor map_;
};

}  // namespace rlbpf
