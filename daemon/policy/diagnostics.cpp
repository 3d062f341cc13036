#include "policy/diagnostics.hpp"

#include <fmt/format.h>

#include "base/text.hpp"

namespace rlbpf {

std::string Diagnostic::to_string() const {
  std::string text = file;
  if (line > 0) text += fmt::format(":{}", line);
  if (column > 0) text += fmt::format(":{}", column);
  if (!text.empty()) text += ": ";
  text += is_error ? "error: " : "warning: ";
  if (!field.empty()) text += field + ": ";
  return text + message;
}

void Diagnostics::error(Position position, std::string_view field, std::string message) {
  add(true, position, field, std::move(message));
}

void Diagnostics::warning(Position position, std::string_view field, std::string message) {
  add(false, position, field, std::move(message));
}

void Diagnostics::add(bool is_error, Position position, std::string_view field, std::string message) {
  const std::size_t count = is_error ? ++errors_ : ++warnings_;
  if (count <= kMostOfEachKind) {
    all_.push_back({is_error, std::string(position.file), position.line, position.column, printable(field),
                    std::move(message)});
  } else if (count == kMostOfEachKind + 1) {
    all_.push_back(
        {.is_error = is_error, .file = std::string(position.file), .message = "more follow; not shown"});
  }
}

std::string Diagnostics::to_string() const {
  std::vector<std::string> lines;
  lines.reserve(all_.size());
  for (const Diagnostic& diagnostic : all_) lines.push_back(diagnostic.to_string());
  return join(lines, "\n");
}

}  // namespace rlbpf
