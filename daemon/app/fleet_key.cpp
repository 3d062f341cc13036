#include "app/fleet_key.hpp"

#include <openssl/evp.h>
#include <openssl/hmac.h>

#include <memory>

#include "base/files.hpp"
#include "base/text.hpp"

namespace rlbpf {
namespace {

constexpr std::size_t kLeastSecretBytes = 32;
constexpr std::size_t kMostSecretBytes = 4096;
constexpr std::size_t kTagBytes = 16;
constexpr std::size_t kKeyIdBytes = 8;

enum class CipherDirection : std::uint8_t { decrypt, encrypt };

const unsigned char* octets(const char* text) { return reinterpret_cast<const unsigned char*>(text); }
unsigned char* octets(char* text) { return reinterpret_cast<unsigned char*>(text); }

Result<Sha256> derive_key(std::string_view secret, std::string_view label) {
  Sha256 key{};
  if (HMAC(EVP_sha256(), secret.data(), static_cast<int>(secret.size()), octets(label.data()), label.size(),
           octets(key.data()), nullptr) == nullptr)
    return fail("OpenSSL cannot derive a key from --fleet-key");
  return key;
}

// Transforms `text` in place. Encrypting writes `tag`, and decrypting checks it.
bool run_gcm(CipherDirection direction, const Sha256& key, std::string_view nonce, std::string_view context,
             std::string& text, std::string& tag) {
  const std::unique_ptr<EVP_CIPHER_CTX, decltype(&EVP_CIPHER_CTX_free)> owner(EVP_CIPHER_CTX_new(),
                                                                              EVP_CIPHER_CTX_free);
  EVP_CIPHER_CTX* cipher = owner.get();
  const bool encrypts = direction == CipherDirection::encrypt;
  unsigned char* data = octets(text.data());
  int length = 0;
  return cipher != nullptr &&
         EVP_CipherInit_ex(cipher, EVP_aes_256_gcm(), nullptr, octets(key.data()), octets(nonce.data()),
                           encrypts ? 1 : 0) == 1 &&
         EVP_CipherUpdate(cipher, nullptr, &length, octets(context.data()),
                          static_cast<int>(context.size())) == 1 &&
         EVP_CipherUpdate(cipher, data, &length, data, static_cast<int>(text.size())) == 1 &&
         (encrypts || EVP_CIPHER_CTX_ctrl(cipher, EVP_CTRL_GCM_SET_TAG, kTagBytes, tag.data()) == 1) &&
         EVP_CipherFinal_ex(cipher, data + text.size(), &length) == 1 &&
         (!encrypts || EVP_CIPHER_CTX_ctrl(cipher, EVP_CTRL_GCM_GET_TAG, kTagBytes, tag.data()) == 1);
}

}  // namespace

Result<FleetKey> FleetKey::load(const std::string& path, std::string_view redis_prefix) {
  const auto content = read_file(path, kMostSecretBytes);
  if (!content) return fail("--fleet-key: {}", content.error());
  // Editors and secret stores disagree on a final newline.
  const std::string_view secret = trim(*content);
  if (secret.size() < kLeastSecretBytes)
    return fail(
        "--fleet-key {} is too short: it needs {} bytes or more; make one with 'openssl rand -hex 32'", path,
        kLeastSecretBytes);
  const auto cipher_key = derive_key(secret, fmt::format("rlbpf fleet cipher 1 {}", redis_prefix));
  const auto id = derive_key(secret, fmt::format("rlbpf fleet id 1 {}", redis_prefix));
  RLBPF_CHECK(cipher_key);
  RLBPF_CHECK(id);
  FleetKey key;
  key.key_ = *cipher_key;
  key.id_ = to_hex({id->data(), kKeyIdBytes});
  return key;
}

Result<std::string> FleetKey::seal(std::string_view text, std::string_view context) const {
  std::string nonce(kNonceBytes, '\0');
  fill_random(std::as_writable_bytes(std::span(nonce)));
  std::string body(text);
  std::string tag(kTagBytes, '\0');
  if (!run_gcm(CipherDirection::encrypt, key_, nonce, context, body, tag))
    return fail("OpenSSL cannot encrypt with AES-256-GCM");
  return nonce + body + tag;
}

std::optional<std::string> FleetKey::open(std::string_view sealed, std::string_view context) const {
  if (sealed.size() < kNonceBytes + kTagBytes) return std::nullopt;
  std::string body(sealed.substr(kNonceBytes, sealed.size() - kNonceBytes - kTagBytes));
  std::string tag(sealed.substr(sealed.size() - kTagBytes));
  if (!run_gcm(CipherDirection::decrypt, key_, sealed.substr(0, kNonceBytes), context, body, tag))
    return std::nullopt;
  return body;
}

}  // namespace rlbpf
