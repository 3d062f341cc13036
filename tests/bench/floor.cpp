// The least that a proxy on epoll can spend: for each request, one read and one write on each side, and no
// parsing. It takes each read for a whole message, so it suits only small ones that are not pipelined.

#include <netinet/in.h>
#include <netinet/tcp.h>
#include <sys/epoll.h>
#include <sys/socket.h>
#include <unistd.h>

#include <array>
#include <cerrno>
#include <cstdint>
#include <cstdio>
#include <span>
#include <string>
#include <string_view>
#include <system_error>
#include <utility>
#include <vector>

namespace {

constexpr std::string_view kRefusal =
    "HTTP/1.1 429 Too Many Requests\r\n"
    "X-RateLimit-Limit: 1\r\n"
    "X-RateLimit-Remaining: 0\r\n"
    "X-RateLimit-Reset: 1\r\n"
    "Retry-After: 1\r\n"
    "Content-Type: application/json\r\n"
    "Date: Thu, 01 Jan 1970 00:00:00 GMT\r\n"
    "Content-Length: 31\r\n"
    "\r\n"
    R"({"error":"rate limit exceeded"})";

constexpr int kNone = -1;

int checked(int result, const char* call) {
  if (result < 0) throw std::system_error(errno, std::generic_category(), call);
  return result;
}

// Calls `bind` or `connect` on a new socket. Accepted sockets inherit its options.
int open_on_loopback(const char* port, int flags, decltype(connect)* attach) {
  const int fd = checked(socket(AF_INET, SOCK_STREAM | flags, 0), "socket");
  const int on = 1;
  checked(setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on), "setsockopt");
  const sockaddr_in address{.sin_family = AF_INET,
                            .sin_port = htons(static_cast<std::uint16_t>(std::stoi(port))),
                            .sin_addr = {htonl(INADDR_LOOPBACK)}};
  checked(attach(fd, reinterpret_cast<const sockaddr*>(&address), sizeof address), port);
  return fd;
}

// A failure needs no handling here, as epoll reports the broken connection.
void send_once(int fd, std::string_view message) {
  send(fd, message.data(), message.size(), MSG_DONTWAIT | MSG_NOSIGNAL);
}

class Floor {
 public:
  // With a null `backend_port`, it refuses every request.
  Floor(const char* port, const char* backend_port)
      : listener_(open_on_loopback(port, SOCK_NONBLOCK, bind)), backend_port_(backend_port) {
    checked(listen(listener_, SOMAXCONN), "listen");
    watch(listener_, Role::listener);
  }

  [[noreturn]] void run() {
    std::array<epoll_event, 256> events;
    for (;;) {
      const int count = epoll_wait(epoll_, events.data(), events.size(), -1);
      if (count < 0 && errno == EINTR) continue;
      for (const epoll_event& event : std::span(events).first(checked(count, "epoll_wait"))) handle(event);
    }
  }

 private:
  enum class Role { listener, client, backend };

  struct Socket {
    Role role = Role::client;
    int partner = kNone;  // The other side, while a request is under way.
  };

  void watch(int fd, Role role) {
    if (std::cmp_greater_equal(fd, sockets_.size())) sockets_.resize(fd + 1);
    sockets_[fd] = {.role = role};
    epoll_event event{.events = EPOLLIN | EPOLLRDHUP | EPOLLET, .data = {.fd = fd}};
    checked(epoll_ctl(epoll_, EPOLL_CTL_ADD, fd, &event), "epoll_ctl");
  }

  void handle(const epoll_event& event) {
    const int fd = event.data.fd;
    const Role role = sockets_[fd].role;
    if (role == Role::listener) return accept_all();
    if (event.events != EPOLLIN) return drop(fd);

    const ssize_t size = recv(fd, buffer_.data(), buffer_.size(), MSG_DONTWAIT);
    if (size <= 0) return;
    const std::string_view message(buffer_.data(), size);
    if (role == Role::backend) return relay_response(fd, message);
    if (backend_port_ != nullptr) return relay_request(fd, message);
    send_once(fd, kRefusal);
  }

  void accept_all() {
    for (int fd; (fd = accept(listener_, nullptr, nullptr)) >= 0;) watch(fd, Role::client);
  }

  void relay_request(int client, std::string_view request) {
    if (idle_backends_.empty()) {
      idle_backends_.push_back(open_on_loopback(backend_port_, 0, connect));
      watch(idle_backends_.back(), Role::backend);
    }
    const int backend = idle_backends_.back();
    idle_backends_.pop_back();
    sockets_[client].partner = backend;
    sockets_[backend].partner = client;
    send_once(backend, request);
  }

  void relay_response(int backend, std::string_view response) {
    if (const int client = unpair(backend); client != kNone) send_once(client, response);
    idle_backends_.push_back(backend);
  }

  void drop(int fd) {
    unpair(fd);
    std::erase(idle_backends_, fd);
    close(fd);
  }

  // Returns the former partner.
  int unpair(int fd) {
    const int partner = std::exchange(sockets_[fd].partner, kNone);
    if (partner != kNone) sockets_[partner].partner = kNone;
    return partner;
  }

  const int epoll_ = checked(epoll_create1(0), "epoll_create1");
  const int listener_;
  const char* const backend_port_;
  std::vector<Socket> sockets_;  // By descriptor.
  std::vector<int> idle_backends_;
  std::array<char, 16 << 10> buffer_;
};

}  // namespace

int main(int count, char** arguments) try {
  if (count != 2 && count != 3) {
    std::fputs("usage: bench_floor PORT [BACKEND_PORT]\nWithout a backend, it answers 429.\n", stderr);
    return 2;
  }
  Floor(arguments[1], count == 3 ? arguments[2] : nullptr).run();
} catch (const std::exception& error) {
  std::fprintf(stderr, "bench: %s\n", error.what());
  return 1;
}
