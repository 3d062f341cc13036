#include "limiter/path_readings.hpp"

#include <re2/re2.h>

#include <algorithm>

#include "base/encoding.hpp"
#include "base/text.hpp"
#include "limiter/path_syntax.hpp"

namespace rlbpf {
namespace {

// An honest path with a script, a suffix, parameters and capitals all at once has about 70.
constexpr std::size_t kMostReadings = 192;
// Each byte may meet every regex of the policy, once for each method. Even the longest path may have a few.
constexpr std::size_t kMostReadingBytes = 64 << 10;
constexpr std::size_t kReadingsOfAnySize = 4;

constexpr std::string_view kIndexScript = "index.php";
constexpr auto kScriptSuffixes = std::to_array<std::string_view>(
    {"php", "php5", "php7", "php8", "phtml", "phar", "cgi",  "fcgi", "wsgi", "pl",
     "py",  "rb",   "sh",   "asp",  "aspx",  "ashx", "asmx", "svc",  "jsp",  "cfm"});
// What a page loads beside itself, often under its own name: "/login.css" is not "/login".
constexpr auto kAssetSuffixes = std::to_array<std::string_view>(
    {"css",  "js",   "mjs",  "map",   "wasm", "png", "jpg", "jpeg", "gif", "svg",  "ico",
     "webp", "avif", "woff", "woff2", "ttf",  "otf", "eot", "mp3",  "mp4", "webm", "webmanifest"});

// The bytes that every backend takes for themselves.
constexpr auto kIsPlainByte = [] {
  std::array<bool, 256> is_plain{};
  for (const char c : std::string_view("abcdefghijklmnopqrstuvwxyz0123456789/-_~:@,+=!$&'()*"))
    is_plain[c] = true;
  return is_plain;
}();

// Empty if the segment has none.
std::string_view suffix_of(std::string_view segment) {
  const std::size_t dot = segment.rfind('.');
  return dot == std::string_view::npos || dot == 0 ? std::string_view() : segment.substr(dot + 1);
}

bool is_among(std::string_view suffix, std::span<const std::string_view> suffixes) {
  return !suffix.empty() && std::ranges::any_of(suffixes, [&](std::string_view each) {
    return equals_ignoring_case(each, suffix);
  });
}

// The first segment that names a script, as a view into `path`; empty if there is none.
std::string_view script_in(std::string_view path) {
  while (path.contains('.')) {
    const std::string_view segment = take_until(path, '/');
    if (is_among(suffix_of(segment), kScriptSuffixes)) return segment;
  }
  return {};
}

// Whether a script with path info has met a wildcard that is meant for something else, as "/login.php/a.css"
// meets one for stylesheets. Other suffixes are as often those of a plain folder, such as "highlight.py".
bool poses_as(const RouteMatch& match, std::string_view suffix) {
  if (!starts_with_ignoring_case(suffix, "ph") && !starts_with_ignoring_case(suffix, "as") &&
      !lowered(suffix).ends_with("cgi"))
    return false;
  const auto expects_path_info = [&](const std::string& text) {
    return text.contains("." + std::string(suffix) + "/");
  };
  if (match.path_regex) return !expects_path_info(match.path_regex->pattern());
  return std::ranges::none_of(match.paths, expects_path_info);
}

// A slash that is followed by a word is not a match's last byte.
bool may_end_in_slash(std::string_view regex) {
  while (regex.contains('/')) {
    take_until(regex, '/');
    if (regex.empty() || !is_alphanumeric(regex.front())) return true;
  }
  return false;
}

}  // namespace

// Each stage adds to the readings of all stages before it, so that every combination is found.
class PathReader::Search {
 public:
  Search(const PathReader& reader, const Context& context, std::vector<PathReading>& out)
      : reader_(reader), context_(context), out_(out) {}

  bool run(std::string_view path) {
    for_each_parse(path, reader_.kinds_ & reading::kParameters, [&](PathParse parse) {
      add({std::move(parse.path), parse.kinds, parse.is_honest ? 0 : out_.size(), parse.is_literal});
      return fits_;
    });
    stage(reading::kPathInfo, &Search::read_path_info);
    stage(reading::kSuffix, &Search::read_suffix);
    stage(reading::kTrailingSlash, &Search::read_trailing_slash);
    stage(reading::kCase, &Search::read_case);
    return fits_;
  }

 private:
  void stage(ReadingKinds kind, void (Search::*read)(std::string_view path)) {
    if ((reader_.kinds_ & kind) == 0) return;
    for (std::size_t i = 0, known = out_.size(); i < known && fits_; ++i) {
      parent_ = out_[i];
      parent_.kinds |= kind;
      (this->*read)(parent_.path);
    }
  }

  void add(PathReading reading) {
    const bool is_own_origin = reading.origin == out_.size();
    for (std::size_t i = 0; i < out_.size(); ++i) {
      const PathReading& known = out_[i];
      if (known.path != reading.path || (known.kinds & ~reading.kinds & reading::kOptional) != 0) continue;
      if (known.origin == i || (!is_own_origin && known.origin == reading.origin)) return;
    }
    bytes_ += reading.path.size() * context_.methods;
    fits_ = fits_ && out_.size() < kMostReadings &&
            (bytes_ <= kMostReadingBytes || out_.size() < kReadingsOfAnySize);
    if (fits_) out_.push_back(std::move(reading));
  }

  void add_alias(std::string_view start, std::string_view end = {}) {
    add({std::string(start).append(end), parent_.kinds, parent_.origin});
  }

  void read_path_info(std::string_view path) {
    const std::string_view script = script_in(path);
    if (script.empty()) {
      if (reader_.names_index_script_)
        add_alias(path, (path.ends_with('/') ? "" : "/") + std::string(kIndexScript));
      return;
    }
    const std::string_view folder(path.begin(), script.begin());
    const std::string_view info(script.end(), path.end());
    // An index answers for its folder, and a front controller routes what follows its name.
    if (starts_with_ignoring_case(script, "index.")) add_alias(folder);
    if (info.empty()) return;
    add_alias(folder, info.substr(1));
    const std::string_view up_to_script(path.begin(), script.end());
    const bool is_own_origin =
        context_.route != nullptr && poses_as(context_.route->match, suffix_of(script));
    add({std::string(up_to_script), parent_.kinds, is_own_origin ? out_.size() : parent_.origin});
  }

  void read_suffix(std::string_view path) {
    const bool may_be_asset = context_.only_fetches && !path.ends_with('/');
    if (path.ends_with('/')) path.remove_suffix(1);
    const std::size_t name_at = path.rfind('/') + 1;
    const std::string_view name = path.substr(name_at);
    const auto cut = [&](std::size_t size) {
      if (size > 0 && size < name.size()) add_alias(path.substr(0, name_at + size));
    };
    // Windows drops trailing blanks from a name, a regex's "$" allows a line feed, and C stops at a NUL.
    cut(trim(name.substr(0, name.find('\0'))).size());
    if (may_be_asset && is_among(suffix_of(name), kAssetSuffixes)) return;
    cut(name.find('.', 1));
    if (name.rfind('.') != name.find('.', 1)) cut(name.rfind('.'));
  }

  void read_trailing_slash(std::string_view path) {
    if (path.ends_with('/')) {
      if (path.size() > 1) add_alias(path.substr(0, path.size() - 1));
    } else if (reader_.may_gain_slash(path)) {
      add_alias(path, "/");
    }
  }

  void read_case(std::string_view path) { add({case_folded(path), parent_.kinds, parent_.origin}); }

  const PathReader& reader_;
  const Context& context_;
  std::vector<PathReading>& out_;
  PathReading parent_;
  std::size_t bytes_ = 0;
  bool fits_ = true;
};

PathReader::PathReader(std::span<const Route> routes) {
  for (const Route& route : routes) {
    const RouteMatch& match = route.match;
    kinds_ |= route.path_readings;
    const bool takes_slash = (route.path_readings & reading::kTrailingSlash) != 0;
    if (takes_slash && match.path_regex && may_end_in_slash(match.path_regex->pattern()))
      slashed_sizes_.set();
    for (const std::string& path : match.paths) {
      names_index_script_ |= (route.path_readings & reading::kPathInfo) != 0 && path.ends_with(kIndexScript);
      if (!takes_slash || !path.ends_with('/')) continue;
      if (path.contains("/:") || !is_ascii(path)) slashed_sizes_.set();
      slashed_sizes_.set((path.size() - 1) % slashed_sizes_.size());
    }
  }
}

bool PathReader::is_plain(std::string_view path) const {
  if (!path.starts_with('/') || names_index_script_ || may_gain_slash(path)) return false;
  bool is_plain = path.size() == 1 || path.back() != '/';
  char previous = 0;
  for (const char c : path) {
    is_plain &= kIsPlainByte[static_cast<unsigned char>(c)] & (c != '/' || previous != '/');
    previous = c;
  }
  return is_plain;
}

bool PathReader::read(std::string_view path, const Context& context, std::vector<PathReading>& out) const {
  return Search(*this, context, out).run(path);
}

}  // namespace rlbpf
