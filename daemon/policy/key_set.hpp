#pragma once

#include <atomic>
#include <memory>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "base/atomic_pointer.hpp"
#include "policy/feed.hpp"
#include "policy/signature.hpp"

namespace rlbpf {

// An identity provider's public keys, from a JSON Web Key Set (RFC 7517).
class KeySet final : public Feed {
 public:
  static constexpr std::size_t kMostBytes = 1 << 20;

  using Feed::Feed;

  bool is_loaded() const override { return keys_.load() != nullptr; }
  Result<> load_file() override;
  std::string_view effect_of_absence() const override { return "every token is refused"; }

  // Passes over the keys that cannot verify a signature. Fails, and changes nothing, if that leaves none.
  Result<> load(std::string_view json);
  // `key_id` is the token's `kid`, or empty.
  bool verifies(std::string_view key_id, const SignatureAlgorithm& algorithm, std::string_view message,
                std::string_view signature) const;
  // Whether a token has named an unknown key since the last call.
  bool take_unknown_key() { return saw_unknown_key_.exchange(false); }

 private:
  struct Key {
    std::string id;
    std::vector<const SignatureAlgorithm*> algorithms;
    VerificationKey key;
  };

  AtomicPointer<const std::vector<Key>> keys_;
  mutable std::atomic<bool> saw_unknown_key_{false};
};

}  // namespace rlbpf
