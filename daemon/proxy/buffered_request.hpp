#pragma once

#include <deque>
#include <string>
#include <vector>

#include "proxy/downstream.hpp"
#include "proxy/worker_context.hpp"

namespace rlbpf {

// A request whose body is read before its decision. It stands in for the client, and replays that body to the
// relay.
class BufferedRequest final : public Downstream {
 public:
  struct Fault {
    int status = 0;
    std::string_view message;
  };

  // Copies `head`, and what `request` views.
  BufferedRequest(WorkerContext& worker, Task& owner, Downstream& client, const RequestHead& head,
                  const Request& request);
  BufferedRequest(const BufferedRequest&) = delete;
  BufferedRequest& operator=(const BufferedRequest&) = delete;
  ~BufferedRequest();

  // Call it on each wake of the owner. True once request() has its body, or there is a fault().
  bool read();
  const Fault& fault() const { return fault_; }
  const RequestHead& head() const { return head_; }
  const Request& request() const { return request_; }

  BodyPiece read_body() override;
  std::span<const Header> trailers() const override { return trailers_; }
  void send_head(const ResponseHead& head) override { client_.send_head(head); }
  bool has_room() const override { return client_.has_room(); }
  bool has_hung_up() const override { return client_.has_hung_up(); }
  void send_body(std::string_view bytes) override { client_.send_body(bytes); }
  void finish(std::span<const Header> trailers) override { client_.finish(trailers); }
  void abort() override { client_.abort(); }

 private:
  std::string_view keep(std::string_view text) { return texts_.emplace_back(text); }
  std::vector<Header> keep(std::span<const Header> headers);
  bool end_reading(RequestBody::State state);
  bool fail(int status, std::string_view message);
  void free_body();

  WorkerContext& worker_;
  Downstream& client_;
  Deadline deadline_;
  std::deque<std::string> texts_;
  std::vector<Header> headers_;
  std::vector<Header> trailers_;
  RequestHead head_;
  Request request_;
  std::string body_;
  Fault fault_;
  std::size_t size_at_deadline_ = 0;
  std::size_t given_ = 0;  // to the relay
};

}  // namespace rlbpf
