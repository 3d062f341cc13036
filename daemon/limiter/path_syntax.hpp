#pragma once

#include <absl/functional/function_ref.h>

#include <string>
#include <string_view>

#include "policy/policy.hpp"

// Servers disagree on where a path's segments begin and end, and on whether ".." climbs.
namespace rlbpf {

struct PathParse {
  std::string path;  // decoded, with no empty segment
  ReadingKinds kinds = 0;
  bool is_honest = false;   // clients send such a path without meaning this parse, as "/users/CORP%5Cbob"
  bool is_literal = false;  // no segment is parted, resolved or cut
};

// Node 18 and Python's http.server read a target as Latin-1, and drop that encoding's blanks from its end.
// Text in UTF-8, where the same bytes may end a letter, is left whole.
std::string_view without_final_blanks(std::string_view target);

// Calls `visit`, until it returns false, with what each kind of server makes of `path`. Parses may repeat,
// and may leave out that of normalise_path().
void for_each_parse(std::string_view path, bool with_parameters, absl::FunctionRef<bool(PathParse)> visit);

}  // namespace rlbpf
