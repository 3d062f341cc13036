#pragma once

#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "limiter/key_table.hpp"
#include "limiter/request.hpp"
#include "policy/jwt.hpp"
#include "policy/key_directory.hpp"
#include "policy/policy.hpp"

namespace rlbpf {

// Whom a limit counts.
struct Key {
  std::string text;  // the values of the key's parts, joined by commas; empty for an address alone
  bool secret = false;
  Prefix address;
  std::string_view id;  // from a keys file

  std::string value() const { return text.empty() ? address.to_string() : text; }
  // Keys with the same id count as one.
  std::uint64_t hash(const KeyTable& table) const;

  // What may be shown and stored: the id, the value, or a digest of a secret.
  std::string label() const;
  bool operator==(const Key&) const = default;
};

struct KeySource {
  const Request& request;
  Prefix client;
  const Claims& claims;
  const JwtVerifier* jwt = nullptr;
};

enum class KeySearch { found, missing, too_many };

// Appends the request's keys to `out`. A repeated header, cookie or parameter gives a key for each different
// value, as backends disagree on which one counts.
KeySearch find_keys(std::span<const KeyPart> parts, const KeySource& source, std::vector<Key>& out);

const KeyDirectory::Entry* look_up(const KeyDirectory& directory, const Key& key, const Request& request,
                                   Nanos wall);

}  // namespace rlbpf
