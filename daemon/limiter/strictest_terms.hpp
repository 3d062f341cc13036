#pragma once

#include <forward_list>

#include "limiter/charge.hpp"

namespace rlbpf {

// Holds a charge to the terms of a further route that names its limit in the same mode: the higher cost, the
// smaller capacity and the stricter fail mode. Terms that mix those of both routes are kept in `mixed`.
void tighten(Charge& charge, const Terms& terms, std::forward_list<RouteTerms>& mixed);

}  // namespace rlbpf
