#include "proxy/check.hpp"

#include <algorithm>

#include "base/text.hpp"

namespace rlbpf {

bool CheckQuestion::unwrap(RequestHead& head, Address& peer) {
  const auto named = [](std::string_view name) {
    return [name](const Header& header) { return equals_ignoring_case(header.name, name); };
  };
  headers_.assign(head.headers.begin(), head.headers.end());
  head.headers = headers_;
  unreadable_client_ = {};
  wants_403_ = std::ranges::any_of(headers_, named("X-Rlbpf-Refuse-With-403"));

  for (const auto& [name, field] : {std::pair("X-Forwarded-Method", &head.method),
                                    {"X-Forwarded-Uri", &head.target},
                                    {"X-Forwarded-Host", &head.authority}}) {
    if (std::ranges::count_if(headers_, named(name)) > 1) return false;
    if (const auto given = std::ranges::find_if(headers_, named(name)); given != headers_.end())
      *field = given->value;
  }
  if (!use_origin_form(head)) return false;

  // The asking proxy has appended its own peer. The policy decides whether to trust the entries before that.
  const auto chain = std::find_if(headers_.rbegin(), headers_.rend(), named("X-Forwarded-For"));
  if (chain == headers_.rend()) return true;
  const std::size_t last = chain->value.rfind(',') + 1;
  const auto address = parse_forwarded_entry(chain->value.substr(last));
  if (!address) unreadable_client_ = trim(chain->value.substr(last));
  chain->value = chain->value.substr(0, last);
  peer = address.value_or(peer);
  return true;
}

// nginx passes on no other status and no body, and Envoy no 5xx, so those travel as headers.
void CheckQuestion::wrap(Answer& answer) {
  if (answer.status == 0) {
    answer.status = 200;
  } else if (wants_403_) {
    status_ = std::to_string(std::exchange(answer.status, 403));
    body_ = std::exchange(answer.body, {});
    std::ranges::replace_if(body_, [](unsigned char c) { return c < ' '; }, ' ');
    answer.headers.insert(answer.headers.end(), {{"X-Rlbpf-Status", status_},
                                                 {"X-Rlbpf-Body", trim(body_)},
                                                 {"X-Rlbpf-Content-Type", answer.content_type}});
  }
}

}  // namespace rlbpf
