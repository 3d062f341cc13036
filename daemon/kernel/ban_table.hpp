#pragma once

#include <absl/container/flat_hash_map.h>

#include <memory>
#include <span>
#include <string>
#include <vector>

#include "base/descriptor.hpp"
#include "kernel/entrance_table.hpp"
#include "policy/policy.hpp"

namespace rlbpf {

// The kernel's bans. Pinned, they outlast the daemon, and each expires by itself. Not safe from several
// threads.
class BanTable {
 public:
  struct Entry {
    Prefix prefix;
    Nanos until = 0;               // on the steady clock
    std::vector<PortRange> ports;  // none means all traffic
    // The ban applies only at the entrances. `ports` is then only for an earlier release, should one take
    // over.
    bool at_entrances = false;
  };

  static Result<BanTable> create();
  static Result<BanTable> open_pinned(const std::string& folder);
  static void unpin(const std::string& folder);

  int trie_fd() const { return trie_.get(); }
  int words_fd() const { return words_map_.get(); }

  EntranceTable& entrances() { return entrances_; }
  const EntranceTable& entrances() const { return entrances_; }

  // Reads what the table holds, which another daemon may have written.
  std::vector<Entry> load();
  Result<> put(const Entry& entry);
  void remove(const Prefix& prefix);
  // Clears the filter bits of removed bans. Until then those bits only cost a needless lookup.
  void tidy();
  std::uint64_t packets_dropped(const Prefix& prefix) const;

 private:
  static Result<BanTable> of(Descriptor trie, Descriptor words);
  static Result<BanTable> create_bans();
  static Result<BanTable> open_bans(const std::string& folder);
  static Result<BanTable> with_entrances(Result<BanTable> table, Result<EntranceTable> entrances);
  void set_free_counters();

  Descriptor trie_;
  Descriptor words_map_;
  EntranceTable entrances_;
  std::shared_ptr<std::uint64_t[]> words_;
  absl::flat_hash_map<Prefix, std::uint32_t> counters_;
  std::vector<std::uint32_t> free_counters_;
  bool untidy_ = false;
};

}  // namespace rlbpf
