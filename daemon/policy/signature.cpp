#include "policy/signature.hpp"

#include <openssl/core_names.h>
#include <openssl/decoder.h>
#include <openssl/ec.h>
#include <openssl/err.h>
#include <openssl/evp.h>
#include <openssl/param_build.h>
#include <openssl/pem.h>
#include <openssl/rsa.h>

#include <array>
#include <map>

#include "base/text.hpp"

namespace rlbpf {
namespace {

using Family = SignatureAlgorithm::Family;

constexpr std::array<SignatureAlgorithm, 13> kAlgorithms{{
    {"HS256", Family::hmac, "SHA256"},
    {"HS384", Family::hmac, "SHA384"},
    {"HS512", Family::hmac, "SHA512"},
    {"RS256", Family::rsa, "SHA256"},
    {"RS384", Family::rsa, "SHA384"},
    {"RS512", Family::rsa, "SHA512"},
    {"PS256", Family::rsa_pss, "SHA256"},
    {"PS384", Family::rsa_pss, "SHA384"},
    {"PS512", Family::rsa_pss, "SHA512"},
    {"ES256", Family::ecdsa, "SHA256", "prime256v1"},
    {"ES384", Family::ecdsa, "SHA384", "secp384r1"},
    {"ES512", Family::ecdsa, "SHA512", "secp521r1"},
    {"EdDSA", Family::eddsa, nullptr},
}};

template <typename T, typename Free>
std::unique_ptr<T, Free> owned(T* object, Free free) {
  return {object, free};
}

const unsigned char* bytes_of(std::string_view text) {
  return reinterpret_cast<const unsigned char*>(text.data());
}

// A JWS has the two numbers side by side, where OpenSSL wants DER.
std::string ecdsa_as_der(std::string_view signature) {
  const int half = static_cast<int>(signature.size() / 2);
  const auto pair = owned(ECDSA_SIG_new(), ECDSA_SIG_free);
  ECDSA_SIG_set0(pair.get(), BN_bin2bn(bytes_of(signature), half, nullptr),
                 BN_bin2bn(bytes_of(signature) + half, half, nullptr));
  std::string der(i2d_ECDSA_SIG(pair.get(), nullptr), '\0');
  auto* out = reinterpret_cast<unsigned char*>(der.data());
  i2d_ECDSA_SIG(pair.get(), &out);
  return der;
}

EVP_PKEY* public_key_from(const char* type, OSSL_PARAM_BLD* parts) {
  const auto parameters = owned(OSSL_PARAM_BLD_to_param(parts), OSSL_PARAM_free);
  const auto context = owned(EVP_PKEY_CTX_new_from_name(nullptr, type, nullptr), EVP_PKEY_CTX_free);
  EVP_PKEY* key = nullptr;
  if (EVP_PKEY_fromdata_init(context.get()) == 1)
    EVP_PKEY_fromdata(context.get(), &key, EVP_PKEY_PUBLIC_KEY, parameters.get());
  return key;
}

}  // namespace

std::span<const SignatureAlgorithm> SignatureAlgorithm::all() { return kAlgorithms; }

Result<const SignatureAlgorithm*> SignatureAlgorithm::named(std::string_view name) {
  std::vector<std::string> names;
  for (const SignatureAlgorithm& algorithm : kAlgorithms) {
    if (equals_ignoring_case(algorithm.name, name)) return &algorithm;
    names.emplace_back(algorithm.name);
  }
  return fail("the algorithm '{}' is not supported; expected one of: {}", printable(name), join(names, ", "));
}

std::string with_low_s(const SignatureAlgorithm& algorithm, std::string signature) {
  static const auto kCurves = [] {
    std::map<const SignatureAlgorithm*, std::shared_ptr<EC_GROUP>> curves;
    for (const SignatureAlgorithm& each : kAlgorithms) {
      if (each.curve != nullptr)
        curves[&each] = {EC_GROUP_new_by_curve_name(OBJ_sn2nid(each.curve)), EC_GROUP_free};
    }
    return curves;
  }();
  const auto curve = kCurves.find(&algorithm);
  if (curve == kCurves.end()) return signature;
  const BIGNUM* order = EC_GROUP_get0_order(curve->second.get());
  const int half = BN_num_bytes(order);
  if (std::ssize(signature) != 2 * static_cast<std::ptrdiff_t>(half)) return signature;
  const auto s = owned(BN_bin2bn(bytes_of(signature) + half, half, nullptr), BN_free);
  const auto twin = owned(BN_new(), BN_free);
  if (BN_sub(twin.get(), order, s.get()) == 1 && BN_is_negative(twin.get()) == 0 &&
      BN_cmp(twin.get(), s.get()) < 0)
    BN_bn2binpad(twin.get(), reinterpret_cast<unsigned char*>(signature.data()) + half, half);
  return signature;
}

VerificationKey VerificationKey::of_secret(std::string secret) {
  VerificationKey key;
  key.secret_ = std::move(secret);
  return key;
}

Result<VerificationKey> VerificationKey::of_pem(std::string_view pem) {
  if (pem.contains("PRIVATE KEY-----"))
    return fail("the file holds a private key; 'openssl pkey -pubout' gives its public half");
  const auto source = owned(BIO_new_mem_buf(pem.data(), static_cast<int>(pem.size())), BIO_free);
  EVP_PKEY* read = nullptr;
  if (pem.contains("CERTIFICATE-----")) {
    const auto certificate = owned(PEM_read_bio_X509(source.get(), nullptr, nullptr, nullptr), X509_free);
    if (certificate) read = X509_get_pubkey(certificate.get());
  } else {
    const auto decoder = owned(
        OSSL_DECODER_CTX_new_for_pkey(&read, "PEM", nullptr, nullptr, EVP_PKEY_PUBLIC_KEY, nullptr, nullptr),
        OSSL_DECODER_CTX_free);
    OSSL_DECODER_from_bio(decoder.get(), source.get());
  }
  ERR_clear_error();
  if (read == nullptr) return fail("the file holds no PEM public key or certificate");
  return of_public(read);
}

Result<VerificationKey> VerificationKey::of_public(EVP_PKEY* key) {
  ERR_clear_error();
  if (key == nullptr) return fail("its numbers make no public key");
  VerificationKey made;
  made.public_key_.reset(key, EVP_PKEY_free);
  return made;
}

Result<VerificationKey> VerificationKey::of_rsa(std::string_view modulus, std::string_view exponent) {
  const auto n = owned(BN_bin2bn(bytes_of(modulus), static_cast<int>(modulus.size()), nullptr), BN_free);
  const auto e = owned(BN_bin2bn(bytes_of(exponent), static_cast<int>(exponent.size()), nullptr), BN_free);
  if (BN_num_bits(n.get()) < 2048 || BN_num_bits(n.get()) > OPENSSL_RSA_MAX_MODULUS_BITS)
    return fail("an RSA key needs from 2048 to {} bits", OPENSSL_RSA_MAX_MODULUS_BITS);
  // With an exponent of 1, anyone could sign.
  if (BN_is_odd(e.get()) == 0 || BN_is_one(e.get()) == 1) return of_public(nullptr);
  const auto parts = owned(OSSL_PARAM_BLD_new(), OSSL_PARAM_BLD_free);
  OSSL_PARAM_BLD_push_BN(parts.get(), OSSL_PKEY_PARAM_RSA_N, n.get());
  OSSL_PARAM_BLD_push_BN(parts.get(), OSSL_PKEY_PARAM_RSA_E, e.get());
  return of_public(public_key_from("RSA", parts.get()));
}

Result<VerificationKey> VerificationKey::of_ec(const std::string& curve, std::string_view x,
                                               std::string_view y) {
  const std::size_t size = curve == "P-256" ? 32 : curve == "P-384" ? 48 : curve == "P-521" ? 66 : 0;
  if (size == 0) return fail("its curve is not P-256, P-384 or P-521");
  std::string point(1, POINT_CONVERSION_UNCOMPRESSED);
  // Some providers drop a coordinate's leading zeros, and some add one.
  for (std::string_view coordinate : {x, y}) {
    while (coordinate.starts_with('\0')) coordinate.remove_prefix(1);
    if (coordinate.size() > size) return of_public(nullptr);
    point.append(size - coordinate.size(), '\0').append(coordinate);
  }
  const auto parts = owned(OSSL_PARAM_BLD_new(), OSSL_PARAM_BLD_free);
  OSSL_PARAM_BLD_push_utf8_string(parts.get(), OSSL_PKEY_PARAM_GROUP_NAME, curve.c_str(), 0);
  OSSL_PARAM_BLD_push_octet_string(parts.get(), OSSL_PKEY_PARAM_PUB_KEY, point.data(), point.size());
  return of_public(public_key_from("EC", parts.get()));
}

Result<VerificationKey> VerificationKey::of_edwards(const std::string& curve, std::string_view x) {
  if (curve != "Ed25519" && curve != "Ed448") return fail("its curve is not Ed25519 or Ed448");
  return of_public(EVP_PKEY_new_raw_public_key_ex(nullptr, curve.c_str(), nullptr, bytes_of(x), x.size()));
}

bool VerificationKey::fits(const SignatureAlgorithm& algorithm) const {
  if (!public_key_) return algorithm.family == Family::hmac;
  const auto is = [&](const char* type) { return EVP_PKEY_is_a(public_key_.get(), type) == 1; };
  std::array<char, 64> curve{};
  switch (algorithm.family) {
    case Family::rsa:
    case Family::rsa_pss: return is("RSA");
    case Family::ecdsa:
      return is("EC") &&
             EVP_PKEY_get_group_name(public_key_.get(), curve.data(), curve.size(), nullptr) == 1 &&
             std::string_view(curve.data()) == algorithm.curve;
    case Family::eddsa: return is("ED25519") || is("ED448");
    default: return false;
  }
}

bool VerificationKey::verifies(const SignatureAlgorithm& algorithm, std::string_view message,
                               std::string_view signature) const {
  if (algorithm.family == Family::hmac) {
    std::array<unsigned char, EVP_MAX_MD_SIZE> expected{};
    std::size_t size = 0;
    return EVP_Q_mac(nullptr, "HMAC", nullptr, algorithm.digest, nullptr, secret_.data(), secret_.size(),
                     bytes_of(message), message.size(), expected.data(), expected.size(), &size) != nullptr &&
           size == signature.size() && CRYPTO_memcmp(expected.data(), signature.data(), size) == 0;
  }
  std::string der;
  if (algorithm.family == Family::ecdsa) {
    if (static_cast<int>(signature.size()) != 2 * ((EVP_PKEY_get_bits(public_key_.get()) + 7) / 8))
      return false;
    signature = der = ecdsa_as_der(signature);
  }
  const auto context = owned(EVP_MD_CTX_new(), EVP_MD_CTX_free);
  EVP_PKEY_CTX* settings = nullptr;
  const bool valid = EVP_DigestVerifyInit_ex(context.get(), &settings, algorithm.digest, nullptr, nullptr,
                                             public_key_.get(), nullptr) == 1 &&
                     (algorithm.family != Family::rsa_pss ||
                      EVP_PKEY_CTX_set_rsa_padding(settings, RSA_PKCS1_PSS_PADDING) == 1) &&
                     EVP_DigestVerify(context.get(), bytes_of(signature), signature.size(), bytes_of(message),
                                      message.size()) == 1;
  // An error left in the thread's queue would fail its next TLS call.
  ERR_clear_error();
  return valid;
}

}  // namespace rlbpf
