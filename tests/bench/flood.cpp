// Offers a fixed load at a fixed pace, whatever comes back, and prints how many attempts it made.
//
//   bench_flood syn  RATE SECONDS TARGET PORT INTERFACE TARGET_MAC SOURCE_MAC
//   bench_flood http RATE SECONDS TARGET PORT INTERFACE TARGET_MAC SOURCE_MAC SOURCE
//
// It is for the benchmarks' namespaces, and takes no target outside their network.

#include <arpa/inet.h>
#include <linux/if_packet.h>
#include <net/ethernet.h>
#include <net/if.h>
#include <netinet/ether.h>
#include <netinet/ip.h>
#include <netinet/tcp.h>
#include <sys/socket.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <chrono>
#include <cstddef>
#include <cstdint>
#include <cstdio>
#include <cstring>
#include <random>
#include <span>
#include <stdexcept>
#include <string>
#include <string_view>
#include <system_error>
#include <thread>

namespace {

using Clock = std::chrono::steady_clock;
using Seconds = std::chrono::duration<double>;

constexpr std::uint32_t kLabNetwork = 0xc6336400;     // 198.51.100.0/24
constexpr std::uint32_t kForgedNetwork = 0x64400000;  // 100.64.0.0/10
constexpr std::uint32_t kForgedHosts = 1U << 22;
constexpr unsigned kFirstPort = 1024;
constexpr unsigned kPorts = 64000;

int checked(int result, const char* call) {
  if (result < 0) throw std::system_error(errno, std::generic_category(), call);
  return result;
}

sockaddr_in lab_address(const std::string& text, int port) {
  sockaddr_in address{};
  address.sin_family = AF_INET;
  address.sin_port = htons(static_cast<std::uint16_t>(port));
  if (inet_pton(AF_INET, text.c_str(), &address.sin_addr) != 1 ||
      (ntohl(address.sin_addr.s_addr) & ~0xffU) != kLabNetwork)
    throw std::invalid_argument(text + " is not in 198.51.100.0/24");
  return address;
}

void read_mac(const char* text, std::uint8_t* bytes) {
  ether_addr mac{};
  if (ether_aton_r(text, &mac) == nullptr)
    throw std::invalid_argument(std::string(text) + " is not a MAC address");
  std::memcpy(bytes, &mac, sizeof mac);
}

// The Internet checksum, in network order. `sum` holds the words that precede `data`.
std::uint16_t checksum(const void* data, std::size_t size, std::uint32_t sum = 0) {
  const auto* bytes = static_cast<const std::uint8_t*>(data);
  for (std::size_t at = 0; at < size; ++at) sum += bytes[at] * (at % 2 == 0 ? 256U : 1U);
  while (sum > 0xffff) sum = (sum & 0xffff) + (sum >> 16);
  return htons(static_cast<std::uint16_t>(~sum));
}

struct Frame {
  std::uint16_t padding = 0;  // Aligns the IP header, and is not sent.
  ether_header ethernet{};
  iphdr ip{};
  tcphdr tcp{};
  std::array<char, 40> rest{};
};

// Numbers are in host order.
struct Segment {
  std::uint32_t source = 0;
  std::uint16_t port = 0;
  std::uint32_t sequence = 0;
  std::uint32_t acknowledged = 0;
};

// Frames for one call of `sendmmsg` or `recvmmsg`.
struct Batch {
  static constexpr unsigned kSize = 128;

  Batch() {
    for (unsigned i = 0; i < kSize; ++i) {
      buffers[i] = {&frames[i].ethernet, sizeof(Frame) - offsetof(Frame, ethernet)};
      messages[i].msg_hdr.msg_iov = &buffers[i];
      messages[i].msg_hdr.msg_iovlen = 1;
    }
  }
  Batch(const Batch&) = delete;
  Batch& operator=(const Batch&) = delete;

  std::array<Frame, kSize> frames;
  std::array<iovec, kSize> buffers{};
  std::array<mmsghdr, kSize> messages{};
};

struct Path {
  sockaddr_in target;
  const char* interface;
  const char* target_mac;
  const char* source_mac;
};

// TCP segments on a packet socket.
class Wire {
 public:
  Wire(const Path& path, bool receives) : socket_(checked(socket(AF_PACKET, SOCK_RAW, 0), "socket")) {
    sockaddr_ll device{};
    device.sll_family = AF_PACKET;
    device.sll_protocol = receives ? htons(ETHERTYPE_IP) : 0;
    device.sll_ifindex = static_cast<int>(if_nametoindex(path.interface));
    if (device.sll_ifindex == 0) throw std::system_error(errno, std::generic_category(), path.interface);
    const int room = 8 << 20;
    checked(setsockopt(socket_, SOL_SOCKET, SO_RCVBUFFORCE, &room, sizeof room), "setsockopt");
    checked(bind(socket_, reinterpret_cast<const sockaddr*>(&device), sizeof device), "bind");

    Frame frame;
    read_mac(path.target_mac, frame.ethernet.ether_dhost);
    read_mac(path.source_mac, frame.ethernet.ether_shost);
    frame.ethernet.ether_type = htons(ETHERTYPE_IP);
    frame.ip.version = 4;
    frame.ip.ihl = sizeof frame.ip / 4;
    frame.ip.frag_off = htons(IP_DF);
    frame.ip.ttl = 64;
    frame.ip.protocol = IPPROTO_TCP;
    frame.ip.daddr = path.target.sin_addr.s_addr;
    frame.tcp.dest = path.target.sin_port;
    frame.tcp.window = htons(64240);
    out_.frames.fill(frame);
  }

  // `rest` is a SYN's options, or another segment's data.
  void queue(const Segment& segment, std::uint8_t flags, std::string_view rest = {}) {
    Frame& frame = out_.frames.at(queued_);
    const auto size = static_cast<std::uint16_t>(sizeof frame.tcp + rest.size());
    frame.ip.tot_len = htons(static_cast<std::uint16_t>(sizeof frame.ip + size));
    frame.ip.saddr = htonl(segment.source);
    frame.tcp.source = htons(segment.port);
    frame.tcp.seq = htonl(segment.sequence);
    frame.tcp.ack_seq = htonl(segment.acknowledged);
    frame.tcp.doff = ((flags == TH_SYN ? size : sizeof frame.tcp) / 4) & 15;
    frame.tcp.th_flags = flags;
    std::ranges::copy(rest, frame.rest.begin());
    frame.ip.check = frame.tcp.check = 0;
    frame.ip.check = checksum(&frame.ip, sizeof frame.ip);
    // The addresses end the IP header, so they and the segment are one run of bytes.
    const char* addresses = reinterpret_cast<const char*>(&frame) + offsetof(Frame, ip.saddr);
    frame.tcp.check = checksum(addresses, 2 * sizeof(in_addr) + size, IPPROTO_TCP + size);
    out_.buffers[queued_++].iov_len = sizeof frame.ethernet + sizeof frame.ip + size;
  }

  // Waits for the device to take every frame, but not for ever.
  void flush() {
    const auto deadline = Clock::now() + std::chrono::seconds(1);
    for (unsigned done = 0; done < queued_;) {
      const int sent = sendmmsg(socket_, &out_.messages[done], queued_ - done, 0);
      if (sent < 0 && errno == ENOBUFS && Clock::now() < deadline)
        std::this_thread::yield();
      else
        done += static_cast<unsigned>(checked(sent, "sendmmsg"));
    }
    queued_ = 0;
  }

  // The beginnings of frames that have arrived.
  std::span<const Frame> receive() {
    const int count = recvmmsg(socket_, in_.messages.data(), Batch::kSize, MSG_DONTWAIT, nullptr);
    if (count < 0 && errno == EAGAIN) return {};
    return {in_.frames.data(), static_cast<std::size_t>(checked(count, "recvmmsg"))};
  }

 private:
  int socket_;
  Batch out_;
  Batch in_;
  unsigned queued_ = 0;
};

// SYNs from random addresses and ports.
class SynFlood {
 public:
  explicit SynFlood(const Path& path) : wire_(path, false) {}

  unsigned send_batch() {
    for (unsigned i = 0; i < Batch::kSize; ++i) {
      const std::uint64_t bits = random_();
      wire_.queue({.source = kForgedNetwork + static_cast<std::uint32_t>(bits % kForgedHosts),
                   .port = static_cast<std::uint16_t>(kFirstPort + (bits >> 32) % kPorts),
                   .sequence = static_cast<std::uint32_t>(random_())},
                  TH_SYN, kOptions);
    }
    wire_.flush();
    return Batch::kSize;
  }

 private:
  // As Linux sends them: segment size, SACK, timestamps and window scale.
  static constexpr std::string_view kOptions{"\2\4\5\xb4\4\2\x08\x0a\0\0\0\1\0\0\0\0\1\3\3\7", 20};

  Wire wire_;
  // A fixed seed would make each round repeat the SYNs of the last, which the listener still holds.
  std::mt19937_64 random_{std::random_device{}()};
};

// Connections take turns. A turn is a request where the connection works, and a new SYN where it does not.
// It speaks TCP itself, so that both cost it the same: with sockets, a refused turn costs several times more.
class HttpFlood {
 public:
  HttpFlood(const Path& path, const sockaddr_in& source)
      : wire_(path, true), source_(ntohl(source.sin_addr.s_addr)) {}

  unsigned send_batch() {
    const auto now = Clock::now();
    listen(now);
    for (unsigned i = 0; i < kBatch; ++i) take_turn(turn_++ % kConnections, now);
    wire_.flush();
    return kBatch;
  }

  void finish() {
    listen(Clock::now());
    for (Connection& connection : connections_) reset(connection);
    wire_.flush();
  }

 private:
  static constexpr unsigned kBatch = 32;
  static constexpr unsigned kConnections = 64;
  static constexpr std::chrono::milliseconds kPatience{100};
  static constexpr std::string_view kSegmentSize = "\2\4\5\xb4";
  static constexpr std::string_view kRequest = "GET / HTTP/1.1\r\nHost: bench\r\n\r\n";

  enum class State { kClosed, kOpen, kClosing };

  struct Connection {
    Segment next;
    State state = State::kClosed;
    Clock::time_point heard;
  };

  void listen(Clock::time_point now) {
    for (bool is_full = true; is_full;) {
      const auto frames = wire_.receive();
      for (const Frame& frame : frames) hear(frame, now);
      is_full = frames.size() == Batch::kSize;
    }
  }

  void hear(const Frame& frame, Clock::time_point now) {
    const std::uint16_t port = ntohs(frame.tcp.dest);
    Connection& connection = connections_[port % kConnections];
    if (frame.ip.protocol != IPPROTO_TCP || ntohl(frame.ip.daddr) != source_ || port != connection.next.port)
      return;
    connection.heard = now;
    const std::uint32_t sequence = ntohl(frame.tcp.seq);
    if (frame.tcp.rst) {
      connection.state = State::kClosed;
    } else if (frame.tcp.syn) {
      connection.state = State::kOpen;
      connection.next.acknowledged = sequence + 1;
    } else if (sequence == connection.next.acknowledged) {
      connection.next.acknowledged += ntohs(frame.ip.tot_len) - 4U * (frame.ip.ihl + frame.tcp.doff);
      if (frame.tcp.fin) connection.state = State::kClosing;
    }
  }

  void take_turn(unsigned number, Clock::time_point now) {
    Connection& connection = connections_[number];
    if (connection.state == State::kOpen && now - connection.heard < kPatience) {
      wire_.queue(connection.next, TH_ACK | TH_PUSH, kRequest);
      connection.next.sequence += static_cast<std::uint32_t>(kRequest.size());
      return;
    }
    reset(connection);
    // The port tells which connection an answer is for.
    const auto port = kFirstPort + random_() % (kPorts / kConnections) * kConnections + number;
    connection.next = {source_, static_cast<std::uint16_t>(port), static_cast<std::uint32_t>(random_())};
    wire_.queue(connection.next, TH_SYN, kSegmentSize);
    ++connection.next.sequence;
  }

  void reset(Connection& connection) {
    if (connection.state != State::kClosed) wire_.queue(connection.next, TH_RST);
    connection.state = State::kClosed;
  }

  Wire wire_;
  std::uint32_t source_;
  std::array<Connection, kConnections> connections_;
  unsigned turn_ = 0;
  std::mt19937 random_{std::random_device{}()};
};

// It sleeps between batches, and stops on time even if it has fallen behind.
long pace(auto&& flood, double rate, Seconds duration) {
  const auto start = Clock::now();
  long attempts = 0;
  while (true) {
    const Seconds due{static_cast<double>(attempts) / rate};
    if (std::max<Seconds>(due, Clock::now() - start) >= duration) return attempts;
    std::this_thread::sleep_until(start + due);
    attempts += flood.send_batch();
  }
}

long run(std::span<char*> words) {
  const std::string_view kind = words.size() > 1 ? words[1] : "";
  if (!(kind == "syn" && words.size() == 9) && !(kind == "http" && words.size() == 10))
    throw std::invalid_argument(
        "expected syn or http, RATE SECONDS TARGET PORT INTERFACE TARGET_MAC SOURCE_MAC, and for http "
        "SOURCE");
  const double rate = std::stod(words[2]);
  const Seconds duration{std::stod(words[3])};
  if (!(rate > 0 && duration.count() > 0)) throw std::invalid_argument("RATE and SECONDS must be above 0");
  const Path path{lab_address(words[4], std::stoi(words[5])), words[6], words[7], words[8]};
  if (kind == "syn") return pace(SynFlood(path), rate, duration);
  HttpFlood flood(path, lab_address(words[9], 0));
  const long attempts = pace(flood, rate, duration);
  flood.finish();
  return attempts;
}

}  // namespace

int main(int argc, char** argv) {
  try {
    std::printf("%ld\n", run({argv, static_cast<std::size_t>(argc)}));
    return 0;
  } catch (const std::exception& error) {
    std::fprintf(stderr, "bench_flood: %s\n", error.what());
    return 1;
  }
}
