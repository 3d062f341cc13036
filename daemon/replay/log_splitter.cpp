#include "replay/log_splitter.hpp"

#include <algorithm>
#include <utility>

#include "base/encoding.hpp"
#include "base/text.hpp"

namespace rlbpf {
namespace {

constexpr std::size_t kLongestLogLine = 1 << 20;

// logrotate's copytruncate leaves zeros where the old lines were, and cat leaves each file's byte-order mark.
std::string_view without_leading_filler(std::string_view line) {
  if (line.starts_with('\0')) line.remove_prefix(std::min(line.find_first_not_of('\0'), line.size() - 1));
  if (line.starts_with("\xef\xbb\xbf")) line.remove_prefix(3);
  return line;
}

// PowerShell's redirections write UTF-16. Gives the byte-order mark that `text` has, or should have.
std::string_view utf16_mark_of(std::string_view text) {
  if (text.size() < 4) return "";
  if (text.starts_with("\xff\xfe") || (text[0] != 0 && text[1] == 0 && text[2] != 0 && text[3] == 0))
    return "\xff\xfe";
  if (text.starts_with("\xfe\xff") || (text[0] == 0 && text[1] != 0 && text[2] == 0 && text[3] != 0))
    return "\xfe\xff";
  return "";
}

}  // namespace

Result<bool> LogSplitter::read_text() {
  const Result<bool> has_more = input_.read(utf16_.empty() ? text_ : utf16_, kChunkBytes);
  RLBPF_CHECK(has_more);
  if (!std::exchange(has_begun_, true)) {
    if (const std::string_view mark = utf16_mark_of(text_); !mark.empty()) {
      utf16_.assign(text_.starts_with(mark) ? "" : mark).append(text_);
      text_.clear();
    }
    if (!text_.contains('\n') && text_.contains('\r')) line_end_ = '\r';
  }
  if (utf16_.empty()) return *has_more;

  // The first half of a surrogate pair or of CR LF waits for the second.
  std::size_t size = utf16_.size() / 2 * 2;
  const bool is_little_endian = utf16_.starts_with('\xff');
  const auto high = static_cast<unsigned char>(utf16_[size - (is_little_endian ? 1 : 2)]);
  const char low = utf16_[size - (is_little_endian ? 2 : 1)];
  if (*has_more && ((high & 0xfc) == 0xd8 || (high == 0 && low == '\r'))) size -= 2;
  const Result<std::string> converted = decode_text(std::string_view(utf16_).substr(0, size));
  RLBPF_CHECK(converted);
  text_ += *converted;
  utf16_.erase(2, size - 2);
  return *has_more;
}

Result<bool> LogSplitter::read_chunk(const Take& take) {
  const Result<bool> has_more = read_text();
  RLBPF_CHECK(has_more);
  const auto give = [&](std::string_view line) {
    if (line.ends_with('\r')) line.remove_suffix(1);
    if (std::exchange(is_in_long_line_, false)) return take("", "it is longer than 1 MiB");
    if (trim(line).contains('\r')) return take("", "it holds a carriage return, so it may be several lines");
    take(without_leading_filler(line), "");
  };
  std::string_view rest = text_;
  for (std::size_t end = 0; (end = rest.find(line_end_)) != std::string_view::npos;
       rest.remove_prefix(end + 1))
    give(rest.substr(0, end));
  if (!input_.damage().empty()) {
    take("", input_.damage());  // and not the half of a line before it, which could be misread
  } else if (!*has_more) {
    give(rest);
  }
  rest = without_leading_filler(rest);
  if (rest.size() > kLongestLogLine) {
    is_in_long_line_ = true;
    rest = "";
  }
  text_.erase(0, text_.size() - rest.size());
  return *has_more;
}

}  // namespace rlbpf
