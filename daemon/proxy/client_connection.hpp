#pragma once

#include <memory>

#include "base/address.hpp"
#include "net/deadline.hpp"
#include "net/stream.hpp"
#include "proxy/listener.hpp"

namespace rlbpf {

class Worker;

// Speaks one version of HTTP on a connection.
class Codec {
 public:
  // What the connection is left waiting for, which decides its time limit.
  enum class Wait {
    request,  // nothing is under way
    head,
    body,
    exchange,    // which keeps its own time
    end,         // close once the output has left
    end_unread,  // the same, with the client perhaps still sending
    abort,
  };

  virtual ~Codec() = default;
  // Does all that can be done without waiting.
  virtual Wait advance() = 0;
  virtual void time_out() = 0;
  // The output has shrunk.
  virtual void resume() = 0;
};

// An accepted connection. It owns itself.
class ClientConnection final : public Task, public ListHook {
 public:
  ClientConnection(Worker& worker, const ListenerSettings& settings, Descriptor socket, Address peer);
  ~ClientConnection() override;

  Worker& worker() const { return worker_; }
  Address peer() const { return peer_; }

  Role role() const { return settings_.role; }
  bool has_room() const { return output.size() < kMostUnsent; }
  // Queues `bytes`, or if they are many sends them without a copy.
  void send(std::string_view bytes);
  // A new wait begins, even if it is of the same kind as the last.
  void restart_clock() { deadline_.clear(); }

  // Whether a wait for room has only seemed idle.
  bool is_being_read() const;
  // Sends what it can, and resets the connection.
  void expel();

  Stream stream{*this};
  Buffer input;
  Buffer output;

 private:
  static constexpr std::size_t kMostUnsent = 32 << 10;

  void run() override;
  // Each is false once the connection should close.
  bool serve();
  bool open();
  bool read_proxy_header();
  bool admit();
  bool flush();
  bool close_gently(bool client_may_send);
  bool linger();
  void reset_on_close();
  DeadlineQueue* queue_for(Codec::Wait wait) const;

  Worker& worker_;
  const ListenerSettings& settings_;
  Address peer_;
  Deadline deadline_{*this};
  std::unique_ptr<Codec> codec_;
  std::optional<Address> counted_as_;
  enum class Opening : std::uint8_t { proxy_header, admission, handshake } opening_ = Opening::proxy_header;
  bool counted_ = false;

  bool failed_ = false;
  bool lingering_ = false;
  bool answering_ = false;
};

}  // namespace rlbpf
