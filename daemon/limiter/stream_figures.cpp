#include "limiter/stream_figures.hpp"

#include "base/text.hpp"

namespace rlbpf {
namespace {

constexpr std::string_view kDataField = "data:";

bool is_blank_line(std::string_view line) { return line.empty() || line == "\r"; }

}  // namespace

// Only an event that names a figure, or is cut in two, is parsed.
void StreamFigures::read(std::string_view bytes) {
  const bool may_hold_figure = !bytes.empty() && json_.may_be_in(bytes);
  while (!bytes.empty()) {
    if (is_in_event_ || !skip_event(bytes, may_hold_figure)) read_line(bytes);
  }
}

void StreamFigures::finish() {
  if (is_in_event_) end_event();
}

bool StreamFigures::skip_event(std::string_view& bytes, bool may_hold_figure) {
  std::string_view rest = bytes;
  bool has_data = false;
  for (bool has_ended = false; !has_ended;) {
    const std::size_t end = rest.starts_with('\n') ? 0 : rest.find('\n');
    if (end == std::string_view::npos) return false;
    const std::string_view line = rest.substr(0, end);
    rest.remove_prefix(end + 1);
    has_data |= format_ == Format::lines ? !trim(line).empty() : line.starts_with(kDataField);
    has_ended = format_ == Format::lines || is_blank_line(line);
  }
  if (may_hold_figure && json_.may_be_in(bytes.substr(0, bytes.size() - rest.size()))) return false;
  if (has_data) ++events_since_figure_;
  bytes = rest;
  return true;
}

void StreamFigures::read_line(std::string_view& bytes) {
  is_in_event_ = true;
  const bool has_ended = bytes.contains('\n');
  std::string_view part = take_until(bytes, '\n');
  if (format_ == Format::lines) {
    has_data_ |= !trim(part).empty();
    json_.read(part);
    if (has_ended) end_event();
    return;
  }
  if (line_ == Line::undecided) read_field_name(part);
  if (line_ == Line::data) json_.read(part);
  if (!has_ended) return;
  if (line_ == Line::data) json_.read("\n");
  if (is_blank_line(line_start_)) end_event();
  line_start_.clear();
  line_ = Line::undecided;
}

void StreamFigures::read_field_name(std::string_view& part) {
  const std::string_view start = part.substr(0, kDataField.size() - line_start_.size());
  line_start_.append(start);
  part.remove_prefix(start.size());
  if (line_start_.size() < kDataField.size()) return;
  line_ = line_start_ == kDataField ? Line::data : Line::other;
  has_data_ |= line_ == Line::data;
}

void StreamFigures::end_event() {
  if (json_.has_found()) {
    ++events_with_figures_;
    events_since_figure_ = 0;
    has_bad_event_ |= !json_.is_whole();
  } else if (has_data_) {
    ++events_since_figure_;
  }
  json_.restart();
  is_in_event_ = has_data_ = false;
}

}  // namespace rlbpf
