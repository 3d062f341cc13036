#include "limiter/path_syntax.hpp"

#include <absl/strings/str_replace.h>

#include <algorithm>
#include <vector>

#include "base/encoding.hpp"
#include "base/text.hpp"

namespace rlbpf {
namespace {

// Which segments climb or vanish.
enum class Dots {
  none,             // Express, Rails, WSGI
  all,              // nginx, Tomcat
  all_over_empty,   // RFC 3986 and browsers, where ".." may undo an empty segment
  unescaped_alone,  // Java's URI
};

struct Segment {
  std::string text;
  bool is_escaped = false;

  bool is_dots() const { return text == "." || text == ".."; }
};

std::vector<Segment> segments_of(std::string_view path) {
  std::vector<Segment> segments;
  for (bool has_more = true; has_more;) {
    has_more = path.contains('/');
    const std::string_view sent = take_until(path, '/');
    Segment& segment = segments.emplace_back();
    append_percent_decoded(segment.text, sent);
    segment.is_escaped = segment.text.size() != sent.size();
    // Any byte but a slash will do: no route names such a segment, but one may stand for it.
    std::ranges::replace(segment.text, '/', '%');
  }
  return segments;
}

std::string path_of(const std::vector<Segment>& segments, Dots dots) {
  std::vector<std::string_view> kept;
  bool ends_in_slash = false;
  for (const Segment& segment : segments) {
    const bool resolves =
        segment.is_dots() && dots != Dots::none && !(dots == Dots::unescaped_alone && segment.is_escaped);
    ends_in_slash = resolves || segment.text.empty();
    if (resolves && segment.text == ".." && !kept.empty()) kept.pop_back();
    if (!resolves && (!segment.text.empty() || dots == Dots::all_over_empty)) kept.emplace_back(segment.text);
  }
  std::string path;
  for (const std::string_view text : kept) {
    if (!text.empty()) path.append("/").append(text);
  }
  return ends_in_slash || path.empty() ? path + '/' : path;
}

std::string without_parameters(std::string_view path) {
  std::string bare;
  while (path.contains(';')) {
    bare += take_until(path, ';');
    path.remove_prefix(std::min(path.find('/'), path.size()));
  }
  return bare.append(path);
}

std::string with_slashes_decoded(const std::string& path) {
  return absl::StrReplaceAll(path, {{"%2F", "/"}, {"%2f", "/"}});
}

// The path as servers rewrite it before they part and decode its segments.
class Rewrites {
 public:
  Rewrites(std::string_view path, bool with_parameters) : all_{{std::string(path), 0, true, true}} {
    add(0, false, [](const std::string& text) { return std::string(without_final_blanks(text)); });
    // Browsers' URL parser, which Node has too, and IIS.
    add(reading::kBackslash, true, [](const std::string& text) {
      return absl::StrReplaceAll(text, {{"\\", "/"}, {"%5C", "%2F"}, {"%5c", "%2F"}});
    });
    // A parser of whole URLs, as PHP's parse_url(), takes the "x" of "//x/admin" for a host.
    add(reading::kAuthority, true, [](const std::string& text) {
      const std::size_t rest = text.find('/', text.find_first_not_of('/'));
      return text.starts_with("//") && rest != std::string::npos ? text.substr(rest) : text;
    });
    if (!with_parameters) return;
    const std::size_t known = all_.size();
    // Servlet containers; the same behind a proxy that decodes; servers for which ";" starts the query.
    add(reading::kParameters, false, without_parameters, known);
    add(
        reading::kParameters, true,
        [](const std::string& text) {
          const std::string decoded = absl::StrReplaceAll(text, {{"%3B", ";"}, {"%3b", ";"}});
          return decoded.contains(';') ? without_parameters(with_slashes_decoded(decoded)) : text;
        },
        known);
    add(
        reading::kParameters, true, [](const std::string& text) { return text.substr(0, text.find(';')); },
        known);
  }

  const std::vector<PathParse>& all() const { return all_; }

 private:
  template <typename Rewrite>
  void add(ReadingKinds kind, bool is_honest, Rewrite rewrite, std::size_t most = -1) {
    for (std::size_t i = 0, known = std::min(most, all_.size()); i < known; ++i) {
      std::string path = rewrite(all_[i].path);
      if (std::ranges::count(all_, path, &PathParse::path) == 0)
        all_.emplace_back(std::move(path), all_[i].kinds | kind, all_[i].is_honest && is_honest);
    }
  }

  std::vector<PathParse> all_;
};

bool resolve_dots(const PathParse& rewritten, absl::FunctionRef<bool(PathParse)> visit) {
  const std::vector<Segment> segments = segments_of(rewritten.path);
  const bool has_dots = std::ranges::any_of(segments, &Segment::is_dots);
  const ReadingKinds kinds = rewritten.kinds != 0 ? rewritten.kinds : reading::kSegments;
  const bool is_honest = rewritten.is_honest && !has_dots && !rewritten.is_literal;
  if (!visit({path_of(segments, Dots::none), kinds, is_honest, rewritten.is_literal})) return false;
  return !has_dots || std::ranges::all_of(std::array{Dots::all, Dots::all_over_empty, Dots::unescaped_alone},
                                          [&](Dots dots) { return visit({path_of(segments, dots), kinds}); });
}

}  // namespace

std::string_view without_final_blanks(std::string_view target) {
  std::string_view bare = target;
  while (bare.ends_with('\xa0') || bare.ends_with('\x85')) bare.remove_suffix(1);
  return bare.size() == target.size() || is_utf8(target) ? target : bare;
}

void for_each_parse(std::string_view path, bool with_parameters, absl::FunctionRef<bool(PathParse)> visit) {
  const bool has_one_parse =
      std::ranges::none_of(path, [](char c) { return c == '%' || c == ';' || c == '\\'; }) &&
      !path.contains("/.") && !path.starts_with("//") && without_final_blanks(path).size() == path.size();
  if (has_one_parse || !path.starts_with('/')) return;
  const Rewrites rewrites(path, with_parameters);
  for (const PathParse& rewritten : rewrites.all()) {
    if (!resolve_dots(rewritten, visit)) return;
    const PathParse parted{with_slashes_decoded(rewritten.path), rewritten.kinds, rewritten.is_honest};
    if (parted.path != rewritten.path && !resolve_dots(parted, visit)) return;
  }
}

}  // namespace rlbpf
