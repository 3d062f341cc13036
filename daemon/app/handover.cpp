#include "app/handover.hpp"

#include <sys/socket.h>
#include <sys/un.h>

#include <array>
#include <climits>
#include <cstring>

#include "base/result.hpp"

// Version 1: the old daemon sends a message for each descriptor, with its label, and then "end".
// The new one answers "serving".
namespace rlbpf {
namespace {

constexpr std::string_view kEnd = "end";
constexpr std::string_view kServing = "serving";
constexpr timeval kPatience{.tv_sec = 60};

struct Message {
  std::array<char, PATH_MAX + 32> text{};
  alignas(cmsghdr) std::array<char, CMSG_SPACE(sizeof(int))> rights{};
  iovec part{text.data(), text.size()};
  msghdr header{
      .msg_iov = &part, .msg_iovlen = 1, .msg_control = rights.data(), .msg_controllen = rights.size()};
};

bool send_descriptor(int socket, std::string_view label, int fd) {
  Message message;
  message.part.iov_len = label.copy(message.text.data(), message.text.size());
  cmsghdr* const rights = CMSG_FIRSTHDR(&message.header);
  rights->cmsg_len = CMSG_LEN(sizeof fd);
  rights->cmsg_level = SOL_SOCKET;
  rights->cmsg_type = SCM_RIGHTS;
  std::memcpy(CMSG_DATA(rights), &fd, sizeof fd);
  return sendmsg(socket, &message.header, MSG_NOSIGNAL) > 0;
}

// The label is empty on failure.
std::pair<std::string, Descriptor> receive_descriptor(int socket) {
  Message message;
  const ssize_t size = recvmsg(socket, &message.header, MSG_CMSG_CLOEXEC);
  int fd = -1;
  if (const cmsghdr* rights = size > 0 ? CMSG_FIRSTHDR(&message.header) : nullptr)
    std::memcpy(&fd, CMSG_DATA(rights), sizeof fd);
  return {std::string(message.text.data(), std::max<ssize_t>(size, 0)), Descriptor(fd)};
}

// `action` is bind or connect.
Descriptor socket_at(const std::string& path, int flags, int (*action)(int, const sockaddr*, socklen_t)) {
  sockaddr_un address{.sun_family = AF_UNIX};
  path.copy(address.sun_path, sizeof address.sun_path - 1);
  Descriptor made(socket(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC | flags, 0));
  return action(made.get(), reinterpret_cast<sockaddr*>(&address), sizeof address) == 0 ? std::move(made)
                                                                                        : Descriptor();
}

}  // namespace

Result<Heir> Heir::claim(const std::string& socket) {
  Heir heir;
  heir.connection_ = socket_at(socket, 0, connect);
  if (!heir.connection_ && (errno == ENOENT || errno == ECONNREFUSED)) return heir;
  if (!heir.connection_)
    return fail("cannot take over through {}: {}; run as the same user", socket, describe_errno());
  setsockopt(heir.connection_.get(), SOL_SOCKET, SO_RCVTIMEO, &kPatience, sizeof kPatience);
  while (true) {
    auto [label, descriptor] = receive_descriptor(heir.connection_.get());
    if (label == kEnd) return heir;
    if (!descriptor) return fail("the running daemon did not hand over; see its log");
    heir.estate_.emplace(std::move(label), std::move(descriptor));
  }
}

Descriptor Heir::take(const std::string& label) {
  auto entry = estate_.extract(label);
  return entry ? std::move(entry.mapped()) : Descriptor();
}

void Heir::announce_serving() {
  if (connection_) send(connection_.get(), kServing.data(), kServing.size(), MSG_NOSIGNAL);
  connection_.reset();
  estate_.clear();
}

Result<std::unique_ptr<Testator>> Testator::listen(EventLoop& loop, const std::string& socket,
                                                   const Estate& estate, Hooks hooks) {
  std::unique_ptr<Testator> testator(new Testator(loop, socket, estate, std::move(hooks)));
  unlink(socket.c_str());
  testator->listener_ = socket_at(socket, SOCK_NONBLOCK, bind);
  if (!testator->listener_ || ::listen(testator->listener_.get(), 1) != 0 ||
      !loop.watch(testator->listener_.get(), testator->readiness_)) {
    return fail("cannot listen on {}: {}; give --control a shorter path", socket, describe_errno());
  }
  return testator;
}

Testator::~Testator() { stop_listening(); }

void Testator::stop_listening() {
  if (listener_) unlink(path_.c_str());
  listener_.reset();
}

void Testator::run() {
  if (listener_) {
    heir_.reset(accept4(listener_.get(), nullptr, nullptr, SOCK_CLOEXEC));
    if (!heir_) return;
    stop_listening();
    hooks_.step_aside();
    setsockopt(heir_.get(), SOL_SOCKET, SO_SNDTIMEO, &kPatience, sizeof kPatience);
    bool sent = true;
    for (const auto& [label, descriptor] : estate_)
      sent = sent && send_descriptor(heir_.get(), label, descriptor.get());
    if (!sent || send(heir_.get(), kEnd.data(), kEnd.size(), MSG_NOSIGNAL) < 0)
      shutdown(heir_.get(), SHUT_RDWR);
    loop().watch(heir_.get(), readiness_);
  }
  std::array<char, 16> answer{};
  const ssize_t size = heir_ ? recv(heir_.get(), answer.data(), answer.size(), MSG_DONTWAIT) : 0;
  if (!heir_ || (size < 0 && errno == EAGAIN)) return;
  heir_.reset();
  loop().post([conclude = hooks_.conclude, serves = answer.data() == kServing] { conclude(serves); });
}

}  // namespace rlbpf
