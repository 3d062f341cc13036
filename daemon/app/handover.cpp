#include "app/handover.hpp"

#include <sys/socket.h>
#include <sys/un.h>

#include <array>
#include <climits>
#include <cstring>

#include "base/result.hpp"

// Version 1: the old daemon sends a message for each descriptor, with its label, and then "end".
// The new one answers "serving", and closes the descriptors whose labels it does not know.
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

Descriptor Lifeline::open() {
  std::array<int, 2> ends{};
  if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends.data()) != 0) return {};
  end_.reset(ends[0]);
  return Descriptor(ends[1]);
}

bool Lifeline::is_running() const {
  char none = 0;
  return end_ && recv(end_.get(), &none, 1, MSG_DONTWAIT) < 0 && errno == EAGAIN;
}

Result<HandoverClient> HandoverClient::claim(const std::string& socket) {
  HandoverClient client;
  client.connection_ = socket_at(socket, 0, connect);
  if (!client.connection_ && (errno == ENOENT || errno == ECONNREFUSED)) return client;
  if (!client.connection_)
    return fail("cannot take over through {}: {}; run as the same user", socket, describe_errno());
  setsockopt(client.connection_.get(), SOL_SOCKET, SO_RCVTIMEO, &kPatience, sizeof kPatience);
  while (true) {
    auto [label, descriptor] = receive_descriptor(client.connection_.get());
    if (label == kEnd) return client;
    if (!descriptor) return fail("the running daemon did not hand over; see its log");
    client.descriptors_.emplace(std::move(label), std::move(descriptor));
  }
}

Descriptor HandoverClient::take(const std::string& label) {
  auto entry = descriptors_.extract(label);
  return entry ? std::move(entry.mapped()) : Descriptor();
}

void HandoverClient::announce_serving() {
  if (connection_) send(connection_.get(), kServing.data(), kServing.size(), MSG_NOSIGNAL);
  connection_.reset();
  descriptors_.clear();
}

Result<std::unique_ptr<HandoverServer>> HandoverServer::listen(EventLoop& loop, const std::string& socket,
                                                               const LabelledDescriptors& descriptors,
                                                               Hooks hooks) {
  std::unique_ptr<HandoverServer> server(new HandoverServer(loop, socket, descriptors, std::move(hooks)));
  unlink(socket.c_str());
  server->listener_ = socket_at(socket, SOCK_NONBLOCK, bind);
  if (!server->listener_ || ::listen(server->listener_.get(), 1) != 0 ||
      !loop.watch(server->listener_.get(), server->readiness_)) {
    return fail("cannot listen on {}: {}; give --control a shorter path", socket, describe_errno());
  }
  return server;
}

HandoverServer::~HandoverServer() { stop_listening(); }

void HandoverServer::stop_listening() {
  if (listener_) unlink(path_.c_str());
  listener_.reset();
}

void HandoverServer::run() {
  if (listener_) {
    client_.reset(accept4(listener_.get(), nullptr, nullptr, SOCK_CLOEXEC));
    if (!client_) return;
    stop_listening();
    const LabelledDescriptors extra = hooks_.step_aside();
    setsockopt(client_.get(), SOL_SOCKET, SO_SNDTIMEO, &kPatience, sizeof kPatience);
    bool sent = true;
    for (const LabelledDescriptors* each : {&descriptors_, &extra}) {
      for (const auto& [label, descriptor] : *each)
        sent = sent && send_descriptor(client_.get(), label, descriptor.get());
    }
    if (!sent || send(client_.get(), kEnd.data(), kEnd.size(), MSG_NOSIGNAL) < 0)
      shutdown(client_.get(), SHUT_RDWR);
    loop().watch(client_.get(), readiness_);
  }
  std::array<char, 16> answer{};
  const ssize_t size = client_ ? recv(client_.get(), answer.data(), answer.size(), MSG_DONTWAIT) : 0;
  if (!client_ || (size < 0 && errno == EAGAIN)) return;
  client_.reset();
  loop().post([conclude = hooks_.conclude, serves = answer.data() == kServing] { conclude(serves); });
}

}  // namespace rlbpf
