#include "base/crypto.hpp"

#include <openssl/evp.h>
#include <openssl/rand.h>

#include <cstdlib>

#include "base/text.hpp"

namespace rlbpf {
namespace {

void digest(const EVP_MD* algorithm, std::string_view data, char* out) {
  if (EVP_Digest(data.data(), data.size(), reinterpret_cast<unsigned char*>(out), nullptr, algorithm,
                 nullptr) != 1) {
    std::abort();
  }
}

}  // namespace

Sha256 sha256(std::string_view data) {
  // Fetched once: the lookup by name costs more than hashing a key.
  static const EVP_MD* const algorithm = EVP_MD_fetch(nullptr, "SHA256", nullptr);
  Sha256 out{};
  digest(algorithm, data, out.data());
  return out;
}

std::string sha256_hex(std::string_view data) {
  const Sha256 hash = sha256(data);
  return to_hex({hash.data(), hash.size()});
}

std::string sha1_hex(std::string_view data) {
  std::array<char, 20> hash{};
  digest(EVP_sha1(), data, hash.data());
  return to_hex({hash.data(), hash.size()});
}

void fill_random(std::span<std::byte> out) {
  if (RAND_bytes(reinterpret_cast<unsigned char*>(out.data()), static_cast<int>(out.size())) != 1)
    std::abort();
}

std::uint64_t random_u64() {
  std::uint64_t value = 0;
  fill_random(std::as_writable_bytes(std::span(&value, 1)));
  return value;
}

}  // namespace rlbpf
