#include "app/daemon.hpp"

#include <sys/resource.h>
#include <sys/stat.h>

#include <csignal>

#include "app/control_service.hpp"
#include "app/gateway.hpp"
#include "app/ports.hpp"
#include "base/files.hpp"
#include "base/version.hpp"
#include "control/transport.hpp"
#include "kernel/link_monitor.hpp"

namespace rlbpf {
namespace {

constexpr Nanos kChorePeriod = 100 * kMillisecond;

void prepare_process() {
  // What the daemon creates is private until it says otherwise.
  umask(0077);
  std::signal(SIGPIPE, SIG_IGN);
  std::signal(SIGXFSZ, SIG_IGN);
  if (rlimit files{}; getrlimit(RLIMIT_NOFILE, &files) == 0) {
    files.rlim_cur = files.rlim_max;
    setrlimit(RLIMIT_NOFILE, &files);
  }
}

Result<Descriptor> lock_state_folder(const std::string& folder) {
  if (const auto made = make_folders(folder, 0700); !made)
    return fail("{}; give a --state-dir that this user may write", made.error());
  auto lock = try_lock_folder(folder);
  if (lock && !*lock) return fail("another daemon is using {}; stop it, or give another --state-dir", folder);
  return lock;
}

class InterfaceWatch final : public Task {
 public:
  InterfaceWatch(EventLoop& loop, LinkMonitor monitor, PacketLimiter& kernel)
      : Task(loop), monitor_(std::move(monitor)), kernel_(kernel) {
    loop.watch(monitor_.fd(), readiness_);
  }

 private:
  void run() override {
    monitor_.drain();
    kernel_.follow_interfaces();
  }

  LinkMonitor monitor_;
  PacketLimiter& kernel_;
  Readiness readiness_{.task = this};
};

// The daemon's life from start to stop. It runs on the main thread.
class Daemon {
 public:
  explicit Daemon(const RunOptions& options) : options_(options) {}

  Result<> start() {
    loop_.on_signals({SIGTERM, SIGINT, SIGHUP}, [this](int signal) { signal == SIGHUP ? reload() : stop(); });
    RLBPF_CHECK(ControlServer::check_vacant(options_.control_socket));
    auto lock = lock_state_folder(options_.state_folder);
    RLBPF_CHECK(lock);
    state_lock_ = std::move(*lock);
    auto ports = open_ports(options_);
    RLBPF_CHECK(ports);

    auto gateway = Gateway::open(options_, loop_);
    RLBPF_CHECK(gateway);
    gateway_ = std::move(*gateway);
    if (gateway_->kernel) {
      auto monitor = LinkMonitor::open();
      RLBPF_CHECK(monitor);
      interfaces_.emplace(loop_, std::move(*monitor), *gateway_->kernel).wake();
    }
    for (const Port& port : *ports) gateway_->listeners.emplace_back(port.kind, port.endpoint);
    auto control = ControlServer::start(options_.control_socket, service_.emplace(*gateway_));
    RLBPF_CHECK(control);
    control_ = std::move(*control);

    for (Port& port : *ports) {
      (port.settings.role == Role::admin ? gateway_->admin : gateway_->proxy)
          ->listen(port.settings, std::move(port.sockets));
      log::info("listening on {} ({})", port.endpoint.to_string(), port.kind);
    }
    loop_.every(kChorePeriod, [this] { do_chores(); });
    gateway_->serving = true;
    log::info("rlbpf {} is running; its control socket is {}", version(), options_.control_socket);
    return {};
  }

  void run() { loop_.run(); }

 private:
  void reload() {
    if (const auto reloaded = gateway_->policies.reload(); !reloaded) {
      log::error("revision {} stays in force, as {} was not applied: {}",
                 gateway_->policies.current().revision(), options_.policy, reloaded.error());
    }
  }

  // A second signal does not wait for the connections.
  void stop() {
    if (drain_end_) return loop_.stop();
    log::info("stopping");
    gateway_->serving = false;
    drain_end_ = steady_now() + options_.bounds.drain_time;
    if (gateway_->proxy) gateway_->proxy->drain();
    do_chores();
  }

  void do_chores() {
    const Nanos now = steady_now();
    gateway_->keys.sweep(now);
    gateway_->policies.end_trial_if_due(now);
    if (drain_end_ && (now >= *drain_end_ || !gateway_->proxy || gateway_->proxy->open_connections() == 0))
      loop_.stop();
  }

  const RunOptions& options_;
  EventLoop loop_;
  Descriptor state_lock_;
  std::unique_ptr<Gateway> gateway_;
  std::optional<InterfaceWatch> interfaces_;
  std::optional<ControlService> service_;
  std::unique_ptr<ControlServer> control_;
  std::optional<Nanos> drain_end_;
};

}  // namespace

Result<> run_daemon(const RunOptions& options) {
  prepare_process();
  {
    Daemon daemon(options);
    RLBPF_CHECK(daemon.start());
    daemon.run();
  }
  if (options.kernel.interfaces.empty()) {
    log::info("stopped");
  } else {
    log::info("stopped; the kernel programs keep enforcing the policy until 'rlbpf detach --pin-dir {}'",
              options.kernel.pin_folder);
  }
  return {};
}

}  // namespace rlbpf
