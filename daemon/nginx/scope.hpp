#pragma once

#include <string>
#include <vector>

#include "nginx/handling.hpp"
#include "nginx/notes.hpp"

namespace rlbpf::nginx {

// The settings of limit_req, or those of limit_conn.
struct LimitSettings {
  std::vector<const Directive*> uses;
  int status = 503;
  bool is_dry_run = false;
};

struct RealIp {
  std::vector<const Directive*> proxies;
  std::string header = "X-Real-IP";
  bool is_recursive = false;

  // The policy's field `client_ip`, or nothing.
  std::string to_yaml(Notes& notes) const;
};

// What is in force in a block, by nginx's rules of inheritance.
struct Scope {
  LimitSettings requests;
  LimitSettings connections;
  RealIp real_ip;
  Handling handling;
  const Directive* index = nullptr;
  // What a request must get past in nginx, so that it may not go straight to the backend.
  const Directive* guard = nullptr;
  // The first return in this very block, and whether anything can come before it.
  const Directive* answer = nullptr;
  bool is_answer_certain = true;
  bool is_internal = false;

  // The scope of a block inside this one.
  Result<Scope> enter(const std::vector<Directive>& block, Notes& notes) const;
};

}  // namespace rlbpf::nginx
