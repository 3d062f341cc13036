#include "limiter/body_content.hpp"

#include <zlib.h>

#include <algorithm>
#include <array>
#include <string>

namespace rlbpf {
namespace {

// As inflateInit2() names the formats.
constexpr int kGzipOrZlib = MAX_WBITS + 32;
constexpr int kBareDeflate = -MAX_WBITS;

FormReading inflate_body(std::string_view bytes, int format, std::string& out) {
  out.clear();
  z_stream stream{};
  if (inflateInit2(&stream, format) != Z_OK) return FormReading::unreadable;
  stream.next_in = reinterpret_cast<Bytef*>(const_cast<char*>(bytes.data()));
  stream.avail_in = bytes.size();
  std::array<char, 8192> piece{};
  int status = Z_OK;
  while (status == Z_OK && out.size() <= kMostInflatedBytes) {
    stream.next_out = reinterpret_cast<Bytef*>(piece.data());
    stream.avail_out = piece.size();
    status = inflate(&stream, Z_NO_FLUSH);
    out.append(piece.data(), piece.size() - stream.avail_out);
    // One gzip file may follow another.
    if (status == Z_STREAM_END && stream.avail_in > 0) status = inflateReset(&stream);
  }
  inflateEnd(&stream);
  if (out.size() > kMostInflatedBytes) return FormReading::too_large;
  return status == Z_STREAM_END ? FormReading::read : FormReading::unreadable;
}

// Empty if there is none. Several are left as a list, which names no coding.
std::string coding_of(const Request& request) {
  std::string coding;
  for (const Header& header : request.headers) {
    if (!header.is("Content-Encoding")) continue;
    for (const std::string_view each : split_any(header.value, ", \t")) {
      if (!equals_ignoring_case(each, "identity")) coding += (coding.empty() ? "" : ",") + lowered(each);
    }
  }
  return coding;
}

FormReading read_coded(std::string_view bytes, std::string_view coding, ReadContent read) {
  if (coding.empty()) return read(bytes, true);
  if (coding != "gzip" && coding != "x-gzip" && coding != "deflate") return FormReading::unreadable;
  std::string content;
  FormReading reading = inflate_body(bytes, kGzipOrZlib, content);
  if (reading == FormReading::unreadable && coding == "deflate")
    reading = inflate_body(bytes, kBareDeflate, content);
  if (reading == FormReading::read) reading = read(content, true);
  return reading == FormReading::read ? read(bytes, false) : reading;
}

}  // namespace

FormReading for_each_content(const Request& request, ReadContent read) {
  const RequestBody& body = request.body;
  if (body.state == RequestBody::State::unread) return FormReading::unread;
  const bool is_cut = body.state == RequestBody::State::too_large;
  if (body.bytes.empty() && !is_cut) return FormReading::read;
  const bool is_known = std::ranges::all_of(request.headers, [](const Header& header) {
    if (!header.is("Content-Type")) return true;
    return has_known_charsets(
        header.value,
        lowered(trim(header.value.substr(0, header.value.find_first_of(";, ")))).ends_with("json"));
  });
  const FormReading reading =
      is_known ? read_coded(body.bytes, coding_of(request), read) : FormReading::unreadable;
  return is_cut ? FormReading::too_large : reading;
}

bool is_plain_charset(std::string_view name) {
  constexpr auto kNames =
      std::to_array<std::string_view>({"", "utf-8", "utf8", "us-ascii", "ascii", "iso-8859-1", "latin1"});
  return std::ranges::count(kNames, lowered(name)) > 0;
}

bool has_known_charsets(std::string_view headers, bool allows_wide) {
  const std::string text = lowered(headers);
  for (std::size_t at = 0; (at = text.find("charset", at)) != std::string::npos;) {
    at = text.find_first_not_of(" \t", at + 7);
    if (at == std::string::npos) break;
    if (text[at] == '*') return false;
    if (text[at] != '=') continue;
    at = std::min(text.find_first_not_of(" \t\"'", at + 1), text.size());
    const std::string_view name =
        trim(std::string_view(text).substr(at, text.find_first_of("\"';,\r\n", at) - at));
    const bool is_wide = name.starts_with("utf-16") || name.starts_with("utf-32");
    if (!is_plain_charset(name) && !(allows_wide && is_wide && name.size() <= 8)) return false;
  }
  return true;
}

}  // namespace rlbpf
