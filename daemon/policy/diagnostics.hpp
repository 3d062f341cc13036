#pragma once

#include <cstddef>
#include <string>
#include <string_view>
#include <vector>

namespace rlbpf {

// Lines and columns count from 1; 0 means unknown.
struct Position {
  std::string_view file;
  int line = 0;
  int column = 0;
};

// Where a part of a policy was written.
struct Origin {
  std::string file;
  int line = 0;
  int column = 0;
  std::string field;

  Position position() const { return {file, line, column}; }
  std::string to_string() const { return file + ":" + std::to_string(line); }
};

struct Diagnostic {
  bool is_error = true;
  std::string file;
  int line = 0;
  int column = 0;
  std::string field;
  std::string message;

  // "policy.yaml:3:5: error: limits.api.brust: unknown field; did you mean 'burst'?"
  std::string to_string() const;
};

// Collects what is wrong with a policy, so that one run reports more than the first mistake.
class Diagnostics {
 public:
  void error(Position position, std::string_view field, std::string message);
  void warning(Position position, std::string_view field, std::string message);

  std::size_t error_count() const { return errors_; }
  bool failed() const { return errors_ > 0; }
  // No further error would be shown.
  bool saturated() const { return errors_ > kMostOfEachKind; }
  const std::vector<Diagnostic>& all() const { return all_; }
  // A line each, without a final line end.
  std::string to_string() const;

 private:
  static constexpr std::size_t kMostOfEachKind = 20;

  void add(bool is_error, Position position, std::string_view field, std::string message);

  std::vector<Diagnostic> all_;
  std::size_t errors_ = 0;
  std::size_t warnings_ = 0;
};

}  // namespace rlbpf
