#pragma once

#include <bitset>
#include <map>
#include <string_view>
#include <vector>

#include "nginx/notes.hpp"

namespace rlbpf::nginx {

// What nginx does to a request and its response besides passing them on. A route with an `upstream` or a
// `respond` goes around nginx, and so loses all of it.
class Handling {
 public:
  // A block's directives replace those of the same name that it inherits.
  void enter(const std::vector<Directive>& block);

  // A directive that the backend or the client would miss, so that nginx must stay in the way. Or null.
  const Directive* needed_by_proxy_pass() const;
  const Directive* needed_by_return(const Directive& answer) const;

  // Names what is lost though the request still works.
  void note_lost_by_proxy_pass(Notes& notes) const;
  void note_lost_by_return(Notes& notes) const;

  // Otherwise nginx sends the name in proxy_pass, where rlbpf sends the client's.
  bool passes_clients_host() const { return passes_clients_host_; }

 private:
  using ByName = std::map<std::string_view, const Directive*>;

  const Directive* find_needed(std::string_view name) const;

  ByName needed_;
  ByName minor_;
  bool passes_clients_host_ = false;
  const Directive* content_type_ = nullptr;
  const Directive* error_page_ = nullptr;
  std::bitset<600> statuses_with_page_;
};

}  // namespace rlbpf::nginx
