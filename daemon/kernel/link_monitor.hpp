#pragma once

#include <memory>

#include "base/result.hpp"

struct mnl_socket;

namespace rlbpf {

// Becomes readable when an interface, one of its addresses or a traffic filter appears, changes or goes.
class LinkMonitor {
 public:
  static Result<LinkMonitor> open();

  int fd() const;
  // Discards the events: their reader looks at the interfaces themselves, so a lost event does no harm.
  void drain() const;

 private:
  struct Close {
    void operator()(mnl_socket* socket) const;
  };

  std::unique_ptr<mnl_socket, Close> socket_;
};

}  // namespace rlbpf
