#pragma once

#include <absl/container/flat_hash_map.h>

#include <limits>
#include <memory>
#include <string>
#include <vector>

#include "base/crypto.hpp"
#include "policy/policy.hpp"

namespace rlbpf {

// The active keys of a keys file, by their SHA-256.
class KeyDirectory {
 public:
  struct Entry {
    Nanos expires = std::numeric_limits<Nanos>::max();
    std::uint32_t plan = 0;  // an index into plans()
    std::uint32_t line = 0;
    std::uint32_t id_at = 0;
    std::uint32_t id_size = 0;
  };

  // `limit` has its algorithm, key and own windows, which an entry with no rate fields gets.
  // `policy` says how much of an address is one client.
  static std::shared_ptr<const KeyDirectory> read(std::string_view file, std::string_view text,
                                                  const Limit& limit, const Policy& policy,
                                                  Diagnostics& diagnostics);

  const Entry* find(std::string_view key, Nanos wall) const;
  // Slow: it looks at every entry.
  const Entry* find_by_id(std::string_view id) const;
  // Empty if the file gives it none.
  std::string_view id_of(const Entry& entry) const {
    return std::string_view(ids_).substr(entry.id_at, entry.id_size);
  }
  // The different sets of windows that keys have.
  const std::vector<std::vector<Window>>& plans() const { return plans_; }
  std::size_t size() const { return entries_.size(); }

 private:
  friend class KeysFileReader;
  using Digest = std::pair<std::uint64_t, std::uint64_t>;

  static Digest shortened(const Sha256& digest);

  absl::flat_hash_map<Digest, Entry> entries_;
  std::vector<std::vector<Window>> plans_;
  std::string ids_;
};

}  // namespace rlbpf
