#pragma once

#include <string>
#include <string_view>

#include "policy/policy.hpp"

// One spelling for all values of a key that a backend may take alike, for requests and keys files.
namespace rlbpf {

// Text that is not UTF-8 is read as Latin-1.
std::string utf8_or_latin1(std::string_view text);

// A name without its case, compatibility forms, accents, invisible characters and surplus white space.
std::string folded_name(std::string_view name);
// As folded_name(), and a number loses its leading zeros.
std::string segment_as_key(std::string_view segment);
// `path` is normalised. It loses what those readings ignore.
std::string path_as_key(std::string_view path, ReadingKinds kinds);

// Adds a part's value to a key of several. It is escaped, so that ("a,b", "c") and ("a", "b,c") stay two
// keys.
void append_key_part(std::string& key, std::string_view value);

}  // namespace rlbpf
