#pragma once

#include <optional>
#include <vector>

#include "limiter/charge.hpp"
#include "limiter/response_cost.hpp"

namespace rlbpf {

// Follows a request to its end, to tell what each of its charges has cost.
class Settlement {
 public:
  void begin(std::span<const Charge> charges);
  // Whether a cost is read from the response's body, which must then not be compressed.
  static bool reads_content(std::span<const Charge> charges);

  void note_request_bytes(std::size_t count) { request_bytes_ += static_cast<std::int64_t>(count); }
  void note_backend_reached() { has_reached_backend_ = true; }
  // The final head, of the backend's response or of a route's `respond`.
  void note_head(int status, std::span<const Header> headers);
  void note_body(std::string_view bytes);
  void note_end(std::span<const Header> trailers);
  // The gateway answers in place of a backend.
  void note_own_error(int status);
  // Nothing more will be learnt, so every cost is known.
  void close() { is_closed_ = true; }

  // Whether the response's body is worth reading when the client has gone.
  bool wants_rest() const;
  std::optional<std::int64_t> cost_of(const Charge& charge) const;

 private:
  bool is_free(const CountedStatuses& counted) const;
  std::optional<std::int64_t> cost_from_response(const Charge& charge) const;

  std::vector<std::pair<const Cost*, std::unique_ptr<ResponseCost>>> readers_;
  std::int64_t request_bytes_ = 0;
  int status_ = 0;  // 0 while it is unknown
  bool has_reached_backend_ = false;
  bool has_response_ = false;
  bool is_closed_ = false;
};

}  // namespace rlbpf
