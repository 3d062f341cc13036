#include "app/persistent_counts.hpp"

#include <sys/socket.h>

#include "base/log.hpp"

namespace rlbpf {
namespace {

constexpr Nanos kSavePause = 2 * kSecond;
// A key that expires this soon would hardly outlast a crash and the next start.
constexpr Nanos kSaveMargin = 5 * kSecond;
// Saving takes at most 5% of a core, and writes at most 8 MB a second.
constexpr int kSavePauseByCpuTime = 20;
constexpr Nanos kSavePausePerByte = 125;
// Until it hears of a charge, the new daemon would grant the same tokens again.
constexpr Nanos kSendPause = 5 * kMillisecond;
constexpr int kSendPauseByCpuTime = 2;

Nanos thread_cpu_time() { return read_clock(CLOCK_THREAD_CPUTIME_ID); }

}  // namespace

PersistentCounts::PersistentCounts(KeyTable& table, const std::string& state_folder)
    : table_(table), file_(state_folder + "/counts", table, clock_) {}

PersistentCounts::~PersistentCounts() {
  receiver_.reset();
  {
    const std::lock_guard lock(mutex_);
    is_stopping_ = is_woken_ = true;
  }
  wakeup_.notify_one();
  if (thread_.joinable()) thread_.join();
}

void PersistentCounts::restore(Descriptor old_daemon) {
  if (old_daemon) {
    const auto begun = receiver_.emplace(std::move(old_daemon), table_, clock_).begin();
    const auto received = begun ? receiver_->receive() : begun;
    if (received) return;
    log::warning("cannot take over the old daemon's counts: {}", received.error());
    receiver_.reset();
    // With the file, the part that has come would count twice.
    if (begun) return;
  }
  if (const auto loaded = file_.load(); !loaded)
    log::warning("{}; the counts that were not read start afresh", loaded.error());
}

void PersistentCounts::start_saving() { thread_ = std::thread(&PersistentCounts::run, this); }

Descriptor PersistentCounts::hand_over() {
  std::array<int, 2> ends{-1, -1};
  const std::lock_guard lock(mutex_);
  if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends.data()) == 0) {
    sender_ = std::make_shared<CountSender>(Descriptor(ends[0]), table_, clock_);
  } else {
    log::warning("the new daemon gets only the saved counts: {}", describe_errno());
  }
  owns_file_ = false;
  is_woken_ = true;
  wakeup_.notify_one();
  return Descriptor(ends[1]);
}

void PersistentCounts::resume_saving() {
  const std::lock_guard lock(mutex_);
  if (sender_) sender_->interrupt();
  sender_.reset();
  owns_file_ = is_woken_ = true;
  wakeup_.notify_one();
}

std::string PersistentCounts::notice() const {
  const std::lock_guard lock(mutex_);
  return notice_;
}

// One thread does both, so a save that is under way ends before the new daemon has its snapshot and starts.
void PersistentCounts::run() {
  Nanos pause = 0;
  for (bool is_last = false; !is_last;) {
    std::unique_lock lock(mutex_);
    wakeup_.wait_for(lock, std::chrono::nanoseconds(pause), [this] { return is_woken_; });
    is_woken_ = false;
    is_last = is_stopping_;
    const bool owns_file = owns_file_;
    const std::shared_ptr<CountSender> sender = sender_;
    lock.unlock();
    if (owns_file) {
      pause = save(is_last ? 0 : kSaveMargin);
    } else {
      pause = sender ? send(*sender) : kHour;
    }
  }
}

Nanos PersistentCounts::save(Nanos margin) {
  const Nanos cpu_time = thread_cpu_time();
  const auto written = file_.save(margin);
  std::string notice = written ? "" : written.error() + "; a restart would lose the latest counts";
  if (const bool was_failing = !this->notice().empty(); written && was_failing) {
    log::info("the counts are saved again");
  } else if (!written && !was_failing) {
    log::error("{}", notice);
  }
  const std::lock_guard lock(mutex_);
  notice_ = std::move(notice);
  return std::max({kSavePause, (thread_cpu_time() - cpu_time) * kSavePauseByCpuTime,
                   static_cast<Nanos>(written.value_or(0)) * kSavePausePerByte});
}

Nanos PersistentCounts::send(CountSender& sender) {
  const Nanos cpu_time = thread_cpu_time();
  if (const auto sent = sender.send_changes(); !sent) {
    // The new daemon has failed, or is of a version that takes no counts.
    log::info("the new daemon takes no more counts: {}", sent.error());
    const std::lock_guard lock(mutex_);
    if (sender_.get() == &sender) sender_.reset();
  }
  return std::max(kSendPause, (thread_cpu_time() - cpu_time) * kSendPauseByCpuTime);
}

}  // namespace rlbpf
