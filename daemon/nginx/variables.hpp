#pragma once

#include <map>
#include <string>
#include <string_view>
#include <vector>

#include "nginx/branches.hpp"

namespace rlbpf::nginx {

struct Case {
  Condition condition;
  std::vector<Piece> value;  // no text is empty, or follows another
};

// The first case that holds decides, and the last always holds.
using Cases = std::vector<Case>;

// Works out what a text with variables comes to, through any maps and geos.
class Variables {
 public:
  Variables(const std::vector<Directive>& http, Notes& notes);

  // Fails, with the reason, for what a policy cannot say.
  Result<Cases> evaluate(std::string_view text, const Directive& where);

 private:
  void find_assignments(const std::vector<Directive>& block);
  Result<Cases> variable(const std::string& name, const Directive& where);
  Result<Cases> built_in(const std::string& name, const Directive& where);
  Result<Cases> defined_by(const Directive& definition);

  Notes& notes_;
  std::map<std::string, const Directive*> definitions_;
  std::map<std::string, Result<Cases>> known_;
  int depth_ = 0;
};

// Joins texts that follow one another.
void append_piece(std::vector<Piece>& value, const Piece& piece);

}  // namespace rlbpf::nginx
