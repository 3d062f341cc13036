#pragma once

#include <memory>
#include <span>

#include "limiter/request.hpp"
#include "policy/cost.hpp"

namespace rlbpf {

// Finds one cost in a response as it passes.
class ResponseCost {
 public:
  // `cost` is from the response, and must outlive the reader.
  static std::unique_ptr<ResponseCost> make(const Cost& cost);
  virtual ~ResponseCost() = default;

  virtual void read_head(std::span<const Header> headers) = 0;
  virtual void read_body(std::string_view) {}
  // Called only if the response has arrived in full.
  virtual void read_end(std::span<const Header> /*trailers*/) {}

  // Nothing that is still to come can change total().
  virtual bool is_final() const { return false; }
  // Whether the rest is worth reading when the client has gone.
  virtual bool wants_rest() const { return false; }
  // The cost, if the response were to end here.
  virtual std::int64_t total() const = 0;
};

}  // namespace rlbpf
