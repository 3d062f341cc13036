#include <fcntl.h>
#include <unistd.h>

#include <atomic>
#include <csignal>

#include "base/descriptor.hpp"
#include "base/text.hpp"
#include "cli/pcapng.hpp"
#include "cli/report.hpp"

namespace rlbpf {
namespace {

std::atomic<bool> capture_interrupted{false};

// A second signal ends the process, in case the daemon or the output is stuck.
void end_capture_on_signals() {
  struct sigaction action{};
  action.sa_handler = [](int) { capture_interrupted = true; };
  action.sa_flags = SA_RESETHAND | SA_RESTART;
  for (const int signal : {SIGINT, SIGTERM}) sigaction(signal, &action, nullptr);
  std::signal(SIGPIPE, SIG_IGN);
}

std::string with_port(const std::string& address, std::uint32_t port) {
  if (port == 0) return address.empty() ? "?" : address;
  return address.contains(':') ? fmt::format("[{}]:{}", address, port) : fmt::format("{}:{}", address, port);
}

std::string packet_line(const v1::CapturedPacket& packet) {
  const std::string line = fmt::format(
      "{} {} dropped by {}: {} {} > {}{}{}, {} bytes", packet.time(), packet.interface(), packet.rule(),
      packet.protocol().empty() ? "?" : packet.protocol(), with_port(packet.source(), packet.source_port()),
      with_port(packet.destination(), packet.destination_port()), packet.tcp_flags().empty() ? "" : " ",
      packet.tcp_flags(), packet.length());
  return printable(line, line.size()) + "\n";
}

std::string packet_json(v1::CapturedPacket packet) {
  std::string hex;
  for (const char byte : packet.data()) hex += fmt::format("{:02x}", static_cast<std::uint8_t>(byte));
  packet.set_data(hex);
  return to_json(packet, true) + "\n";
}

// Writes the packets in the form that was asked for, and all else to standard error.
class CaptureOutput {
 public:
  explicit CaptureOutput(const Arguments& arguments) : path_(arguments.capture_file), json_(arguments.json) {}

  // False once there is no more to write, or it cannot be written.
  bool take(const v1::CaptureBatch& batch) {
    if (!started_ && !start()) return false;
    for (const std::string& note : batch.notes()) fmt::print(stderr, "rlbpf: {}\n", printable(note));
    std::string bytes;
    for (const v1::CapturedPacket& packet : batch.packets())
      bytes += !path_.empty() ? pcapng_.encode(packet) : json_ ? packet_json(packet) : packet_line(packet);
    if (lost_ == 0 && batch.lost() > 0)
      fmt::print(stderr,
                 "rlbpf: packets come too fast to show them all; --rule and --source narrow the capture\n");
    captured_ += batch.packets().size();
    lost_ = batch.lost();
    daemon_stopping_ = batch.daemon_stopping();
    return write_all(bytes) && !daemon_stopping_;
  }

  Result<> finish() const {
    if (started_ && outcome_) fmt::print(stderr, "{} captured, {} lost\n", captured_, lost_);
    if (outcome_ && daemon_stopping_) return fail("the capture has ended, as the daemon is stopping");
    return outcome_;
  }

 private:
  // Only once the daemon has agreed, so that a mistyped rule does not empty an earlier file.
  bool start() {
    started_ = true;
    if (!path_.empty() && path_ != "-") {
      // Packets may hold secrets.
      file_.reset(open(path_.c_str(), O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0600));
      if (!file_) return give_up();
    }
    if (!path_.empty() && !write_all(PcapngEncoder::header())) return false;
    fmt::print(stderr, "capturing dropped packets; Ctrl-C ends it\n");
    return true;
  }

  bool write_all(std::string_view bytes) {
    while (!bytes.empty()) {
      const ssize_t written = write(file_ ? file_.get() : STDOUT_FILENO, bytes.data(), bytes.size());
      // A reader such as `head` leaves when it has enough.
      if (written < 0) return errno != EPIPE && give_up();
      bytes.remove_prefix(written);
    }
    return true;
  }

  bool give_up() {
    const std::string cause = describe_errno();
    outcome_ = fail("cannot write {}: {}", path_.empty() || path_ == "-" ? "the output" : path_, cause);
    return false;
  }

  const std::string path_;
  const bool json_;
  Descriptor file_;
  PcapngEncoder pcapng_;
  bool started_ = false;
  bool daemon_stopping_ = false;
  std::uint64_t captured_ = 0;
  std::uint64_t lost_ = 0;
  Result<> outcome_;
};

}  // namespace

Result<> capture_packets(const Arguments& arguments) {
  if (arguments.capture_file == "-" && isatty(STDOUT_FILENO) == 1)
    return fail("pcapng is not for a terminal; pipe it into 'tshark -r -', or give -w a file");
  v1::CaptureRequest request;
  request.set_rule(as_utf8(arguments.rule));
  request.set_source(as_utf8(arguments.address));
  request.set_count(arguments.count);
  const auto daemon = connect_to_daemon(arguments.control_socket);
  RLBPF_CHECK(daemon);

  end_capture_on_signals();
  CaptureOutput output(arguments);
  const Result<> ended = (*daemon)->capture(
      request, [&](const v1::CaptureBatch& batch) { return output.take(batch) && !capture_interrupted; });
  RLBPF_CHECK(output.finish());
  return ended;
}

}  // namespace rlbpf
