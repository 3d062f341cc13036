#pragma once

#include <optional>
#include <string>
#include <string_view>

#include "base/crypto.hpp"
#include "base/result.hpp"

namespace rlbpf {

// Encrypts and authenticates with AES-256-GCM, under a key derived from --fleet-key.
class FleetKey {
 public:
  static constexpr std::size_t kNonceBytes = 12;

  // Each Redis prefix gives another key, so that nothing can be copied from one fleet to the next.
  static Result<FleetKey> load(const std::string& path, std::string_view redis_prefix);

  // Tells keys apart, and may be shown.
  const std::string& id() const { return id_; }
  // A random nonce, the ciphertext and its tag. It opens only with the same `context`.
  Result<std::string> seal(std::string_view text, std::string_view context) const;
  std::optional<std::string> open(std::string_view sealed, std::string_view context) const;

 private:
  Sha256 key_{};
  std::string id_;
};

}  // namespace rlbpf
