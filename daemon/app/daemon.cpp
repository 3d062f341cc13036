#include "app/daemon.hpp"

#include <malloc.h>
#include <sys/resource.h>
#include <sys/stat.h>

#include <csignal>
#include <limits>
#include <tuple>

#include "app/control_service.hpp"
#include "app/gateway.hpp"
#include "app/policy_watch.hpp"
#include "app/ports.hpp"
#include "app/ratelimit_variables.hpp"
#include "app/reload.hpp"
#include "app/service_manager.hpp"
#include "base/files.hpp"
#include "base/version.hpp"
#include "control/transport.hpp"
#include "kernel/link_monitor.hpp"

namespace rlbpf {
namespace {

constexpr Nanos kChorePeriod = 100 * kMillisecond;
constexpr const char* kCountsLabel = "counts";
constexpr const char* kLifelineLabel = "lifeline";
// For saving the counts and closing down, after the drain.
constexpr Nanos kTimeToExit = 30 * kSecond;

void prepare_process(std::size_t workers) {
  // Left to itself, glibc keeps what each apply freed in the arena of whichever gRPC thread served it.
  mallopt(M_ARENA_MAX, static_cast<int>(workers));
  mallopt(M_MMAP_THRESHOLD, 256 << 10);
  mallopt(M_TRIM_THRESHOLD, 2 << 20);
  // What the daemon creates is private until it says otherwise.
  umask(0077);
  std::signal(SIGPIPE, SIG_IGN);
  std::signal(SIGXFSZ, SIG_IGN);
  // A successor that fails leaves no zombie.
  std::signal(SIGCHLD, SIG_IGN);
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
  InterfaceWatch(EventLoop& loop, LinkMonitor monitor, const Gateway& gateway)
      : Task(loop), monitor_(std::move(monitor)), gateway_(gateway) {
    loop.watch(monitor_.fd(), readiness_);
    // No event tells that a link was detached.
    loop.every(kSecond, [this] { wake(); });
  }

 private:
  void run() override {
    monitor_.drain();
    if (gateway_.serving) gateway_.kernel->follow_interfaces();
  }

  LinkMonitor monitor_;
  const Gateway& gateway_;
  Readiness readiness_{.task = this};
};

// The daemon's life from start to stop. It runs on the main thread.
class Daemon {
 public:
  explicit Daemon(const RunOptions& options) : options_(options) {}

  Result<> start() {
    if (options_.watch && options_.policy == "-") return fail("--watch cannot follow standard input");
    loop_.on_signals({SIGTERM, SIGINT, SIGHUP, SIGUSR1, SIGUSR2}, [this](int signal) { handle(signal); });
    auto handover = options_.takeover ? HandoverClient::claim(handover_socket()) : HandoverClient();
    RLBPF_CHECK(handover);
    RLBPF_CHECK(ControlServer::check_vacant(options_.control_socket));
    predecessor_ = Lifeline(handover->take(kLifelineLabel));
    const std::string state_label = "state " + options_.state_folder;
    Descriptor inherited_lock = handover->take(state_label);
    auto lock = inherited_lock ? std::move(inherited_lock) : lock_state_folder(options_.state_folder);
    RLBPF_CHECK(lock);
    descriptors_.emplace(state_label, std::move(*lock));
    auto ports = open_ports(options_, *handover, descriptors_);
    RLBPF_CHECK(ports);

    const std::string pins_label = "pins " + options_.kernel.pin_folder;
    auto gateway =
        Gateway::open(options_, loop_, *ports, handover->take(pins_label), handover->take(kCountsLabel));
    RLBPF_CHECK(gateway);
    gateway_ = std::move(*gateway);
    if (gateway_->kernel) {
      descriptors_.emplace(pins_label, gateway_->kernel->lock().duplicate());
      auto monitor = LinkMonitor::open();
      RLBPF_CHECK(monitor);
      interfaces_.emplace(loop_, std::move(*monitor), *gateway_).wake();
    }

    service_.emplace(*gateway_);
    RLBPF_CHECK(take_control());

    for (Port& port : *ports) {
      (port.settings.role == Role::admin ? gateway_->admin : gateway_->proxy)
          ->listen(port.settings, std::move(port.sockets));
      log::info("listening on {} ({})", port.endpoint.to_string(), port.kind);
    }
    loop_.every(kSecond, [this] { gateway_->bans->tend(steady_now()); });
    loop_.every(kSecond, [this] {
      if (gateway_->serving) gateway_->enforcer->follow_host();
    });
    loop_.every(kChorePeriod, [this] { do_chores(); });
    if (options_.watch) {
      policy_watch_.emplace(options_.policy, gateway_->policies);
      loop_.every(PolicyWatch::kPeriod, [this] {
        if (gateway_->serving) policy_watch_->look(steady_now());
      });
    }
    warn_of_ratelimit_variables(options_);
    for (const std::string& notice : gateway_->setup_notices()) log::warning("{}", notice);
    gateway_->serving = true;
    notify_service_manager(fmt::format("MAINPID={}\nREADY=1", getpid()));
    handover->announce_serving();
    gateway_->counts.start_saving();
    log::info("rlbpf {} is running; its control socket is {}", version(), options_.control_socket);
    return {};
  }

  // Returns what to log once all has stopped.
  std::string run() {
    loop_.run();
    if (gateway_->handing_over) return "stopped; a new daemon has taken over";
    control_.reset();
    // The kernel would go on enforcing a policy on trial, with nobody to revert it.
    gateway_->policies.end_trial_if_due(std::numeric_limits<Nanos>::max());
    if (!gateway_->kernel) return "stopped";
    const std::string& pins = options_.kernel.pin_folder;
    if (!gateway_->kernel->leave_enforcing())
      return fmt::format("stopped; enforcement does not outlast this mount namespace, which alone holds {}",
                         pins);
    return fmt::format(
        "stopped; the kernel programs keep enforcing the policy until 'rlbpf detach --pin-dir {}'", pins);
  }

 private:
  std::string handover_socket() const { return options_.control_socket + ".takeover"; }

  void handle(int signal) {
    // systemd sends SIGTERM to both daemons of an upgrade. This one is draining already, and is cut short
    // only if the new one has crashed, as systemd starts no other until this one has gone.
    if (signal == SIGTERM && drain_end_ && successor_.is_running()) return;
    if (signal == SIGTERM || signal == SIGINT) return stop();
    if (signal == SIGUSR1 && gateway_->services.access_log) gateway_->services.access_log->reopen();
    // It logs its own failures.
    if (signal == SIGHUP) std::ignore = reload(*gateway_, Reload::everything);
    if (const auto started =
            signal == SIGUSR2 && gateway_->serving ? invocation_.start_successor() : Result<>();
        !started)
      log::error("{}", started.error());
  }

  Result<> take_control() {
    auto control = ControlServer::start(options_.control_socket, *service_);
    RLBPF_CHECK(control);
    control_ = std::move(*control);
    auto handover_server = HandoverServer::listen(
        loop_, handover_socket(), descriptors_,
        {[this] { return step_aside(); }, [this](bool client_serves) { client_serves ? stop() : resume(); }});
    RLBPF_CHECK(handover_server);
    handover_server_ = std::move(*handover_server);
    return {};
  }

  // Requests are still served, but the state folder and the kernel are left to the new daemon.
  LabelledDescriptors step_aside() {
    log::info("handing over to a new daemon");
    gateway_->handing_over = true;
    gateway_->serving = false;
    control_.reset();
    gateway_->bans->stand_aside();
    LabelledDescriptors extra;
    if (Descriptor counts = gateway_->counts.hand_over()) extra.emplace(kCountsLabel, std::move(counts));
    if (Descriptor other_end = is_under_service_manager() ? successor_.open() : Descriptor())
      extra.emplace(kLifelineLabel, std::move(other_end));
    return extra;
  }

  void resume() {
    if (drain_end_) return;
    log::warning("the new daemon did not start, so this one goes on");
    gateway_->serving = true;
    gateway_->handing_over = false;
    gateway_->counts.resume_saving();
    gateway_->bans->restore();
    gateway_->enforcer->reclaim_kernel();
    if (const auto taken = take_control(); !taken) log::error("{}", taken.error());
  }

  // A second signal does not wait for the connections.
  void stop() {
    if (drain_end_) return loop_.stop();
    log::info("stopping");
    if (!gateway_->handing_over) {
      // A long --drain-timeout would otherwise run into the unit's TimeoutStopSec.
      notify_service_manager(fmt::format("STOPPING=1\nEXTEND_TIMEOUT_USEC={}",
                                         (options_.bounds.drain_time + kTimeToExit) / kMicrosecond));
    }
    gateway_->serving = false;
    drain_end_ = steady_now() + options_.bounds.drain_time;
    handover_server_.reset();
    std::erase_if(descriptors_, [](const auto& entry) { return entry.first.starts_with("port "); });
    if (gateway_->proxy) gateway_->proxy->drain();
    if (gateway_->admin && gateway_->handing_over) gateway_->admin->drain();
    do_chores();
  }

  void do_chores() {
    const Nanos now = steady_now();
    gateway_->keys.sweep(now);
    if (!gateway_->handing_over) gateway_->policies.end_trial_if_due(now);
    if (drain_end_ && (now >= *drain_end_ || is_drained())) loop_.stop();
  }

  // The daemon before this one may still have requests, which systemd would cut off once this one exits.
  bool is_drained() const {
    return (!gateway_->proxy || gateway_->proxy->open_connections() == 0) && !predecessor_.is_running();
  }

  const RunOptions& options_;
  const Invocation invocation_;
  EventLoop loop_;
  Lifeline predecessor_;
  Lifeline successor_;
  LabelledDescriptors descriptors_;
  std::unique_ptr<Gateway> gateway_;
  std::optional<InterfaceWatch> interfaces_;
  std::optional<PolicyWatch> policy_watch_;
  std::optional<ControlService> service_;
  std::unique_ptr<ControlServer> control_;
  std::unique_ptr<HandoverServer> handover_server_;
  std::optional<Nanos> drain_end_;
};

}  // namespace

Result<> run_daemon(const RunOptions& options) {
  prepare_process(options.workers);
  std::optional<Daemon> daemon(options);
  RLBPF_CHECK(daemon->start());
  const std::string farewell = daemon->run();
  daemon.reset();
  log::info("{}", farewell);
  return {};
}

}  // namespace rlbpf
