#include "limiter/json_figures.hpp"

#include <algorithm>
#include <cmath>
#include <cstring>
#include <utility>

#include "base/text.hpp"
#include "policy/bounds.hpp"

namespace rlbpf {

std::optional<std::int64_t> parse_figure(std::string_view text) {
  text = trim(text);
  if (text.empty() || !is_digit(text.front())) return std::nullopt;
  double number = 0;
  const auto [end, error] = std::from_chars(text.begin(), text.end(), number);
  if (end != text.end()) return std::nullopt;
  if (error != std::errc()) return text.contains('-') ? 1 : bounds::kCost;
  return static_cast<std::int64_t>(std::ceil(std::min(number, static_cast<double>(bounds::kCost))));
}

JsonFigures::JsonFigures(std::span<const std::string> paths) {
  for (const std::string& path : paths) {
    paths_.push_back({.keys = split_any(path, ".")});
    std::string quoted(1, '"');
    quoted.append(paths_.back().keys.back()).push_back('"');
    if (std::ranges::count(last_keys_, quoted) == 0) last_keys_.push_back(std::move(quoted));
  }
}

void JsonFigures::restart() {
  for (Path& path : paths_) path.depth = 1;
  depth_ = skipped_depth_ = 0;
  state_ = State::outside;
  is_in_string_ = is_escaped_ = has_found_ = false;
}

bool JsonFigures::may_be_in(std::string_view text) const {
  return std::ranges::any_of(last_keys_, [&](const std::string& key) {
    return memmem(text.data(), text.size(), key.data(), key.size()) != nullptr;
  });
}

std::int64_t JsonFigures::sum() const {
  std::int64_t total = 0;
  for (const Path& path : paths_) total += path.figure;
  return total;
}

void JsonFigures::read(std::string_view text) {
  while (!text.empty()) {
    switch (state_) {
      case State::malformed: return;
      case State::key: read_key(text); break;
      case State::scalar: read_scalar(text); break;
      case State::skipping: skip(text); break;
      default:
        if (!is_space(text.front())) read_punctuation(text.front());
        text.remove_prefix(1);
    }
  }
}

void JsonFigures::read_punctuation(char c) {
  const State state = std::exchange(state_, State::malformed);
  if (state == State::before_value) {
    begin_value(c);
  } else if (state == State::outside && c == '{') {
    depth_ = 1;
    state_ = State::before_key;
  } else if (state == State::before_key && c == '"') {
    begin_key();
  } else if (state == State::before_colon && c == ':') {
    state_ = State::before_value;
  } else if (state == State::after_value && c == ',') {
    state_ = State::before_key;
  } else if ((state == State::before_key || state == State::after_value) && c == '}') {
    close_object();
  }
}

void JsonFigures::begin_key() {
  for (Path& path : paths_) path.fits_key = path.depth == depth_;
  key_size_ = 0;
  state_ = State::key;
}

// Escapes are not decoded, as no encoder uses them for a plain name.
void JsonFigures::read_key(std::string_view& text) {
  std::string_view part = text;
  const bool has_ended = skip_string(text);
  part.remove_suffix(text.size() + (has_ended ? 1 : 0));
  for (Path& path : paths_) {
    if (!path.fits_key) continue;
    const std::string_view rest = path.keys[depth_ - 1].substr(key_size_);
    path.fits_key = has_ended ? rest == part : rest.starts_with(part);
  }
  key_size_ += part.size();
  if (has_ended) state_ = State::before_colon;
}

void JsonFigures::begin_value(char c) {
  if (c != '"' && c != '{' && c != '[') {
    scalar_.assign(1, c);
    if (is_alphanumeric(c) || c == '-') state_ = State::scalar;
    return;
  }
  bool is_entered = false;
  for (Path& path : paths_) {
    if (ends_here(path)) {
      has_bad_figure_ = true;
    } else if (path.fits_key && c == '{') {
      ++path.depth;
      is_entered = true;
    }
  }
  if (is_entered) {
    ++depth_;
    state_ = State::before_key;
    return;
  }
  is_in_string_ = c == '"';
  skipped_depth_ = is_in_string_ ? 0 : 1;
  state_ = State::skipping;
}

void JsonFigures::read_scalar(std::string_view& text) {
  constexpr std::size_t kMostKept = 64;
  const std::string_view part = text.substr(0, text.find_first_of(",} \t\r\n"));
  scalar_.append(part.substr(0, kMostKept - scalar_.size()));
  text.remove_prefix(part.size());
  if (text.empty()) return;
  state_ = State::after_value;
  for (Path& path : paths_) {
    if (!ends_here(path) || scalar_ == "null") continue;
    const std::optional<std::int64_t> figure = parse_figure(scalar_);
    path.figure = figure.value_or(path.figure);
    has_found_ |= figure.has_value();
    has_bad_figure_ |= !figure || scalar_.size() == kMostKept;
  }
}

void JsonFigures::skip(std::string_view& text) {
  while (is_in_string_ || skipped_depth_ > 0) {
    if (is_in_string_) {
      if (!skip_string(text)) return;
      is_in_string_ = false;
      continue;
    }
    const auto mark = std::ranges::find_if(
        text, [](char c) { return c == '"' || c == '{' || c == '[' || c == '}' || c == ']'; });
    text = {mark, text.end()};
    if (text.empty()) return;
    text.remove_prefix(1);
    is_in_string_ = *mark == '"';
    if (*mark == '{' || *mark == '[') ++skipped_depth_;
    if (*mark == '}' || *mark == ']') --skipped_depth_;
  }
  state_ = State::after_value;
}

// Returns whether the closing quote was among what it took.
bool JsonFigures::skip_string(std::string_view& text) {
  while (!text.empty()) {
    if (std::exchange(is_escaped_, false)) text.remove_prefix(1);
    const std::size_t end = std::min(text.find('"'), text.size());
    std::size_t backslashes = 0;
    while (backslashes < end && text[end - 1 - backslashes] == '\\') ++backslashes;
    is_escaped_ = backslashes % 2 == 1;
    text.remove_prefix(end);
    if (text.empty() || is_escaped_) continue;
    text.remove_prefix(1);
    return true;
  }
  return false;
}

void JsonFigures::close_object() {
  --depth_;
  for (Path& path : paths_) path.depth = std::min(path.depth, std::max<std::size_t>(depth_, 1));
  state_ = depth_ == 0 ? State::outside : State::after_value;
}

}  // namespace rlbpf
