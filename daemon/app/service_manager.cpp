#include "app/service_manager.hpp"

#include <spawn.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

#include <sys/auxv.h>
#include <algorithm>
#include <bit>
#include <filesystem>
#include <thread>

#include "base/descriptor.hpp"
#include "base/files.hpp"
#include "base/text.hpp"
#include "net/sockets.hpp"

namespace rlbpf {

namespace {

const char* notify_socket() { return std::getenv("NOTIFY_SOCKET"); }

bool parent_listens_on(const std::string& socket) {
  const auto connection = start_connecting(socket);
  ucred listener{};
  socklen_t size = sizeof listener;
  return connection && getsockopt(connection->get(), SOL_SOCKET, SO_PEERCRED, &listener, &size) == 0 &&
         listener.pid != 0 && listener.pid == getppid();
}

}  // namespace

bool is_under_service_manager() { return notify_socket() != nullptr; }

Result<> become_child_of_service_manager(const std::string& control_socket) {
  if (!is_under_service_manager() || !parent_listens_on(control_socket)) return {};
  const pid_t first_half = getpid();
  const pid_t second_half = fork();
  if (second_half < 0) return fail("cannot fork to leave the old daemon: {}", describe_errno());
  if (second_half > 0) _exit(0);
  // systemd looks at the parent only once, when it is told of the new main process.
  while (getppid() == first_half) std::this_thread::sleep_for(std::chrono::milliseconds(1));
  return {};
}

void notify_service_manager(std::string_view state) {
  const char* const named = notify_socket();
  if (named == nullptr) return;
  sockaddr_un address{.sun_family = AF_UNIX};
  const std::size_t size = std::string_view(named).copy(address.sun_path, sizeof address.sun_path);
  if (address.sun_path[0] == '@') address.sun_path[0] = '\0';
  const Descriptor sender(socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0));
  sendto(sender.get(), state.data(), state.size(), MSG_NOSIGNAL, reinterpret_cast<sockaddr*>(&address),
         offsetof(sockaddr_un, sun_path) + size);
}

Invocation::Invocation() {
  std::error_code ignored;
  // The name that it was started by, as an upgrade may point a link at another file.
  const char* const started_by = std::bit_cast<const char*>(getauxval(AT_EXECFN));
  program_ = std::filesystem::absolute(started_by, ignored);
  const std::string line = read_file("/proc/self/cmdline", 1 << 21).value_or("");
  for (std::string_view rest = line; !rest.empty();) arguments_.emplace_back(take_until(rest, '\0'));
  // The tarball's packaging/launcher.c runs this binary through a loader, whose own arguments end with the
  // binary's path. A successor must start at the launcher too.
  if (const char* const launcher = std::getenv("RLBPF_LAUNCHER")) {
    const auto binary = std::ranges::find(arguments_, std::string_view(started_by));
    if (binary != arguments_.begin() && binary != arguments_.end()) {
      arguments_.erase(arguments_.begin() + 1, binary + 1);
      program_ = launcher;
    }
  }
  if (std::ranges::count(arguments_, "--takeover") == 0) arguments_.emplace_back("--takeover");
}

Result<> Invocation::start_successor() const {
  std::vector<char*> arguments;
  arguments.reserve(arguments_.size() + 1);
  for (const std::string& argument : arguments_) arguments.push_back(const_cast<char*>(argument.c_str()));
  arguments.push_back(nullptr);
  if (const int error = posix_spawn(nullptr, program_.c_str(), nullptr, nullptr, arguments.data(), environ))
    return fail("cannot start {}: {}", program_, describe_errno(error));
  return {};
}

}  // namespace rlbpf
