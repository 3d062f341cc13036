#pragma once

#include "limiter/json_figures.hpp"

namespace rlbpf {

// Finds figures in a stream whose events are JSON documents, and counts the events.
class StreamFigures {
 public:
  enum class Format : std::uint8_t { server_sent_events, lines };

  StreamFigures(std::span<const std::string> paths, Format format) : json_(paths), format_(format) {}

  void read(std::string_view bytes);
  // The last event may lack its line ends.
  void finish();

  std::int64_t sum() const { return json_.sum(); }
  std::int64_t events_with_figures() const { return events_with_figures_; }
  // All of them, if there has been no figure.
  std::int64_t events_since_figure() const { return events_since_figure_; }
  bool has_bad_figure() const { return has_bad_event_ || json_.has_bad_figure(); }

 private:
  enum class Line : std::uint8_t { undecided, data, other };

  bool skip_event(std::string_view& bytes, bool may_hold_figure);
  void read_line(std::string_view& bytes);
  void read_field_name(std::string_view& part);
  void end_event();

  JsonFigures json_;
  Format format_;
  std::string line_start_;  // until it shows what kind of line this is
  Line line_ = Line::undecided;
  std::int64_t events_with_figures_ = 0;
  std::int64_t events_since_figure_ = 0;
  bool is_in_event_ = false;
  bool has_data_ = false;
  bool has_bad_event_ = false;
};

}  // namespace rlbpf
