#pragma once

#include <cstdint>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <vector>

namespace rlbpf {

// A figure is a cost that a response states: a number of 0 or more, rounded up, and at most bounds::kCost.
std::optional<std::int64_t> parse_figure(std::string_view text);

// Finds the numbers at some paths in JSON that comes in pieces, and keeps none of the text. A path leads from
// the outermost object through objects alone. Of all else, only strings and brackets are followed.
class JsonFigures {
 public:
  // `paths` are such as "usage.total_tokens", and must outlive this object.
  explicit JsonFigures(std::span<const std::string> paths);

  void read(std::string_view text);
  // Starts another document. Each figure stays until that document replaces it.
  void restart();
  // False if a document within `text` cannot hold a figure. Far quicker than read().
  bool may_be_in(std::string_view text) const;

  // The sum of the last figure at each path.
  std::int64_t sum() const;
  // Whether a figure has been found since restart().
  bool has_found() const { return has_found_; }
  bool is_malformed() const { return state_ == State::malformed; }
  bool is_whole() const { return state_ == State::outside; }
  // Some path has led to something other than a figure or null.
  bool has_bad_figure() const { return has_bad_figure_; }

 private:
  enum class State : std::uint8_t {
    outside,
    before_key,
    key,
    before_colon,
    before_value,
    scalar,
    skipping,  // a string, or an array or object that no path enters
    after_value,
    malformed,
  };
  struct Path {
    std::vector<std::string_view> keys;
    std::size_t depth = 1;  // how many of the open objects lie on it
    bool fits_key = false;  // the key at hand, as far as that has come
    std::int64_t figure = 0;
  };

  void read_punctuation(char c);
  void begin_key();
  void read_key(std::string_view& text);
  void begin_value(char c);
  void read_scalar(std::string_view& text);
  void skip(std::string_view& text);
  bool skip_string(std::string_view& text);
  void close_object();
  bool ends_here(const Path& path) const { return path.fits_key && path.keys.size() == depth_; }

  std::vector<Path> paths_;
  std::vector<std::string> last_keys_;  // in quotes, each once
  std::string scalar_;
  std::size_t depth_ = 0;
  std::size_t skipped_depth_ = 0;
  std::size_t key_size_ = 0;
  State state_ = State::outside;
  bool is_in_string_ = false;
  bool is_escaped_ = false;
  bool has_found_ = false;
  bool has_bad_figure_ = false;
};

}  // namespace rlbpf
