#include "policy/key_directory.hpp"

#include <cstring>

namespace rlbpf {

KeyDirectory::Digest KeyDirectory::shortened(const Sha256& digest) {
  Digest half;
  std::memcpy(&half.first, digest.data(), sizeof half.first);
  std::memcpy(&half.second, digest.data() + sizeof half.first, sizeof half.second);
  return half;
}

const KeyDirectory::Entry* KeyDirectory::find(std::string_view key, Nanos wall) const {
  const auto found = entries_.find(shortened(sha256(key)));
  return found != entries_.end() && wall < found->second.expires ? &found->second : nullptr;
}

const KeyDirectory::Entry* KeyDirectory::find_by_id(std::string_view id) const {
  for (const auto& [digest, entry] : entries_) {
    if (id_of(entry) == id) return &entry;
  }
  return nullptr;
}

}  // namespace rlbpf
