#pragma once

#include <string>
#include <vector>

#include "limiter/request.hpp"
#include "policy/policy.hpp"

namespace rlbpf {

// Sets `values` to those of the reply's headers, with their placeholders filled. What the client sent stays
// text: it cannot end the header, be taken for a placeholder, or send a redirect to another site.
void fill_reply_headers(const Reply& reply, const Request& request, std::vector<std::string>& values);

}  // namespace rlbpf
