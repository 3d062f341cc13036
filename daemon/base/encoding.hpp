#pragma once

#include <string>
#include <string_view>

#include "base/result.hpp"

namespace rlbpf {

// Converts UTF-16 and UTF-32 to UTF-8, drops byte-order marks, and makes every line end \n.
// Bytes of a legacy code page pass through: they matter only where the reader keeps them.
Result<std::string> decode_text(std::string_view bytes);

bool is_utf8(std::string_view text);
bool is_ascii(std::string_view text);
// Each byte that is no part of a UTF-8 character becomes U+FFFD.
std::string with_bad_bytes_replaced(std::string_view text);
// Also writes half of a surrogate pair, which is no character, as three bytes.
void append_utf8(std::string& out, char32_t code_point);

// One spelling for all that differ in letter case alone, in any script. ASCII goes to small letters.
std::string case_folded(std::string_view text);

// Also takes off the no-break and zero-width spaces that spreadsheets and web pages leave.
std::string_view trim_unicode(std::string_view text);

}  // namespace rlbpf
