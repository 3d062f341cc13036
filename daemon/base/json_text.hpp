#pragma once

#include <string>
#include <string_view>

namespace rlbpf {

// Appends `text` as a JSON string, quotes included. Bytes outside ASCII are read as Latin-1, so that
// any input gives valid, ASCII-only JSON. For lines written per request, where a JSON tree costs too much.
inline void append_json_string(std::string& out, std::string_view text) {
  constexpr std::string_view kDigits = "0123456789abcdef";
  out += '"';
  for (const unsigned char byte : text) {
    if (byte < 0x20 || byte >= 0x7f) {
      out.append("\\u00").append(1, kDigits[byte >> 4]).append(1, kDigits[byte & 15]);
      continue;
    }
    if (byte == '"' || byte == '\\') out += '\\';
    out += static_cast<char>(byte);
  }
  out += '"';
}

}  // namespace rlbpf
