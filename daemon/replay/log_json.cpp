#include "replay/log_json.hpp"

#include <algorithm>
#include <cstring>

#include "base/text.hpp"

namespace rlbpf {
namespace {

constexpr int kDeepestJson = 32;
constexpr std::size_t kMostShapeBytes = 1 << 20;
constexpr std::size_t kLongestJsonPath = 256;

// The path of each value. The items of an array have the array's path, and what lies within them gets "[]".
std::vector<std::string> paths_in_outline(std::string_view outline) {
  struct Level {
    std::string path;
    bool is_array = false;
  };
  std::vector<std::string> paths;
  std::vector<Level> levels{{}};
  std::string path;
  while (!outline.empty()) {
    const char mark = outline.front();
    outline.remove_prefix(1);
    if (mark == '"') {
      path = (levels.back().path + std::string(take_until(outline, '\0'))).substr(0, kLongestJsonPath);
    } else if (mark == '=') {
      paths.push_back(path);
    } else if (mark == '[') {
      levels.push_back({path, true});
    } else if (mark == '{') {
      levels.push_back({levels.size() == 1 ? "" : path + (levels.back().is_array ? "[]." : ".")});
    } else {
      levels.pop_back();
      path = levels.back().path;
    }
  }
  return paths;
}

}  // namespace

inline bool JsonLogReader::take(char wanted) {
  while (at_ != end_ && *at_ != wanted && is_space(*at_)) ++at_;
  if (at_ == end_ || *at_ != wanted) return false;
  ++at_;
  return true;
}

// From just after the opening quote. nginx leaves bytes that are not UTF-8 as they came, so any will do.
inline bool JsonLogReader::scan_string(std::string_view& text) {
  const std::string_view rest(at_, end_);
  std::size_t size = rest.find('"');
  if (rest.substr(0, size).ends_with('\\')) size = find_unescaped(rest, "\"");
  if (size == std::string_view::npos) return false;
  text = {at_, size};
  at_ += size + 1;
  return true;
}

bool JsonLogReader::scan_members(char closer, int depth) {
  if (depth > kDeepestJson) return false;
  *outline_end_++ = at_[-1];
  if (!take(closer)) {
    do {
      // Hand-made formats leave a comma after the last member.
      if (at_ != end_ && *at_ == closer) break;
      if (closer == '}') {
        std::string_view key;
        if (!take('"') || !scan_string(key) || !take(':')) return false;
        *outline_end_++ = '"';
        outline_end_ = std::ranges::copy(key, outline_end_).out;
        *outline_end_++ = '\0';
      }
      if (!scan_value(depth)) return false;
    } while (take(','));
    if (!take(closer)) return false;
  }
  *outline_end_++ = closer;
  return true;
}

inline bool JsonLogReader::scan_value(int depth) {
  std::string_view value;
  if (take('"')) {
    if (!scan_string(value)) return false;
  } else if (take('{') || take('[')) {
    return scan_members(at_[-1] == '{' ? '}' : ']', depth + 1);
  } else {
    const char* const first = at_;
    while (at_ != end_ && (is_alphanumeric(*at_) || *at_ == '.' || *at_ == '-' || *at_ == '+')) ++at_;
    if (at_ == first) return false;
    if (is_digit(*first)) value = {first, at_};
  }
  *outline_end_++ = '=';
  values_.push_back(value);
  return true;
}

JsonLogReader::Shape JsonLogReader::describe_shape() const {
  const std::vector<std::string> paths = paths_in_outline({outline_.data(), outline_end_});
  const auto position_of = [&](std::string_view path) {
    const auto found = std::ranges::find(paths, path);
    return found == paths.end() ? std::nullopt : std::optional<std::size_t>(found - paths.begin());
  };
  Shape shape{LogLayout::for_json(paths, format_), "", 0, position_of("verdict")};
  if (shape.layout.has_request()) return shape;
  for (const auto& [key, name] :
       {std::pair("message", "json-message"), {"log", "docker-json"}, {"MESSAGE", "journald-json"}}) {
    if (const auto position = position_of(key))
      std::tie(shape.envelope, shape.line_position) = std::pair(name, *position);
  }
  return shape;
}

LineFault JsonLogReader::read(std::string_view line, LogFields& fields, Envelope& envelope) {
  if (line.ends_with("},")) line.remove_suffix(1);
  at_ = line.data();
  end_ = at_ + line.size();
  // An outline is never longer than its line.
  if (outline_.size() < line.size()) outline_.resize(line.size());
  outline_end_ = outline_.data();
  values_.clear();
  if (!take('{') || !scan_members('}', 0) || at_ != end_) {
    return at_ == end_
               ? "its JSON is cut off, or goes on in the next line; 'jq -c .' puts each object on one line"
               : "it is not valid JSON";
  }

  const absl::string_view outline(outline_.data(), outline_end_ - outline_.data());
  auto known = shapes_.find(outline);
  if (known == shapes_.end()) {
    if ((shape_bytes_ += outline.size()) > kMostShapeBytes) {
      shapes_.clear();
      shape_bytes_ = outline.size();
    }
    known = shapes_.emplace(std::string(outline), describe_shape()).first;
  }
  const Shape& shape = known->second;
  if (shape.verdict_position && values_[*shape.verdict_position] == "malformed")
    return "its request was malformed, and met no limit";
  if (!shape.envelope.empty()) {
    envelope = {shape.envelope, values_[shape.line_position]};
    return nullptr;
  }
  if (!shape.layout.has_request())
    return "its JSON has no method under a known name; --format with an nginx log_format can name the fields";
  shape.layout.apply(values_, fields);
  return nullptr;
}

}  // namespace rlbpf
