#pragma once

#include <memory>

#include "base/address.hpp"
#include "net/deadline.hpp"
#include "net/stream.hpp"
#include "proxy/connection_counter.hpp"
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
    hangup,      // the same, for a client that may have left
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

// One client's connection: it handles the PROXY header, TLS and time limits, and leaves HTTP to a Codec. It
// deletes itself when it closes.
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
  // Call it when a request has arrived in full. Nothing less stops the deadline, or a client could extend it
  // for ever by sending a little at a time.
  void note_request() {
    request_deadline_.clear();
    deadline_.clear();
  }
  // What this client has open over all workers. Null for a trusted proxy or an allowed address.
  const std::shared_ptr<ConnectionCounter::Holdings>& holdings() const { return slot_.holdings(); }
  std::size_t held_by_client() const { return holdings() ? holdings()->connections.load() : 0; }
  // Call it when the client is banned, so that the kernel learns the address and port that it connected to.
  void report_entrance();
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
  bool choose_codec();
  bool flush();
  bool close_gently(bool client_may_send);
  bool linger();
  void reset_on_close();
  // The address that this connection counts for, if any.
  std::optional<Address> client() const;
  void time_request(Codec::Wait wait);
  // False if the client reads too slowly.
  bool time_transfer(Codec::Wait wait);
  void await_reader(DeadlineQueue& queue);
  bool reader_keeps_pace();

  Worker& worker_;
  const ListenerSettings& settings_;
  Address peer_;
  Deadline request_deadline_{*this};
  Deadline deadline_{*this};  // of any other wait
  // The time spent waiting for the client to read. Each time that it reaches the time limit, the client must
  // have read enough.
  Nanos waited_ = 0;
  Nanos waiting_since_ = 0;
  std::int64_t taken_ = 0;  // when the first of those waits began
  std::unique_ptr<Codec> codec_;
  ConnectionCounter::Slot slot_{*this};
  enum class Opening : std::uint8_t { proxy_header, admission, handshake } opening_ = Opening::proxy_header;
  enum class Turn : std::uint8_t { read, serve } turn_ = Turn::read;
  bool failed_ = false;
  bool entrance_reported_ = false;
  bool lingering_ = false;
  bool answering_ = false;
  bool awaits_reader_ = false;
};

}  // namespace rlbpf
