#pragma once

#include <memory>

#include "proxy/client_connection.hpp"

namespace rlbpf {

std::unique_ptr<Codec> make_http2_codec(ClientConnection& connection);

}  // namespace rlbpf
