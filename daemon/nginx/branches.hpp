#pragma once

#include <map>
#include <string>
#include <utility>
#include <vector>

#include "nginx/condition.hpp"
#include "nginx/notes.hpp"
#include "nginx/regex.hpp"

// A `map` or a `geo` as conditions on the request.
namespace rlbpf::nginx {

// A piece of a variable's value: plain text, or something of the request.
struct Piece {
  enum class Kind { text, ip, host, path, method, header, cookie, query, server_name };
  Kind kind = Kind::text;
  std::string text;  // or the name of the header, cookie or parameter

  bool may_be_empty() const { return kind == Kind::header || kind == Kind::cookie || kind == Kind::query; }
  bool operator==(const Piece&) const = default;
};

// Among branches the first that holds decides, and the last always holds.
struct Branch {
  Condition condition;
  std::string value;  // as written, so it may name variables
};

class Map {
 public:
  Map(const Directive& map, Notes& notes);

  // The value for a source that is known.
  const std::string& look_up(const std::string& source) const;
  Result<std::vector<Branch>> branches(const Piece& source, Notes& notes) const;

 private:
  static void add_exact(const Piece& source, const std::vector<std::string>& texts, const std::string& value,
                        std::vector<Branch>& out);
  void add_patterns(const Piece& source, std::vector<Branch>& out) const;
  std::vector<Branch> branches_by_method() const;

  const Directive* map_;
  std::map<std::string, std::pair<std::string, std::string>>
      exact_;                                                   // as written and its value, by lower case
  std::vector<std::pair<std::string, std::string>> wildcards_;  // longest first
  std::vector<std::pair<Regex, std::string>> patterns_;
  std::string fallback_;
};

Result<std::vector<Branch>> branches_of_geo(const Directive& geo, Notes& notes);

}  // namespace rlbpf::nginx
