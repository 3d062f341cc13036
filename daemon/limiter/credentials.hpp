#pragma once

#include <string>
#include <string_view>
#include <vector>

// A backend accepts several spellings of one credential. The canonical_ functions give the issuer's spelling
// for each way of decoding `text`, and nothing where `text` is spelled so already.
namespace rlbpf {

// What follows "Basic ": base64, in which decoders skip stray bytes, padding and spare bits.
std::vector<std::string> canonical_basic_credentials(std::string_view text);
// What follows a scheme. Many backends stop at the first space, and Rails also reads 'token="k", a=1' as "k".
std::string_view first_word_of(std::string_view text);
// A JSON Web Token. Its signature is base64 too, and one by ECDSA has a twin that anyone can compute.
std::vector<std::string> canonical_tokens(std::string_view text);

}  // namespace rlbpf
