#pragma once

#include <string>
#include <vector>

#include "limiter/answer.hpp"
#include "proxy/message.hpp"

// Another proxy's question about a request of its own.
namespace rlbpf {

class CheckQuestion {
 public:
  // Turns `head` and `peer` into those of the request that is asked about. They then view this object.
  // False if the question is ambiguous.
  bool unwrap(RequestHead& head, Address& peer);
  // What the asker gave as its peer, if that is no address.
  std::string_view unreadable_client() const { return unreadable_client_; }
  // A pass becomes a 200, and a refusal takes the form that the asker wants.
  void wrap(Answer& answer);

 private:
  std::vector<Header> headers_;
  std::string_view unreadable_client_;
  std::string status_;
  std::string body_;
  bool wants_403_ = false;
};

}  // namespace rlbpf
