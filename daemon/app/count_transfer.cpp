#include "app/count_transfer.hpp"

#include <sys/socket.h>

#include "base/log.hpp"

namespace rlbpf {
namespace {

// A daemon that hangs must not keep the other from starting or stopping.
constexpr timeval kTransferTimeout{.tv_sec = 10};

}  // namespace

CountSender::CountSender(Descriptor socket, const KeyTable& table, CountClock clock)
    : socket_(std::move(socket)), table_(table), clock_(std::move(clock)) {
  setsockopt(socket_.get(), SOL_SOCKET, SO_SNDTIMEO, &kTransferTimeout, sizeof kTransferTimeout);
}

Result<> CountSender::send_changes() {
  const bool is_first = writer_.bytes() == 0;
  if (is_first) RLBPF_CHECK(writer_.begin(table_, clock_));
  for (std::size_t shard = 0; shard < sent_.size(); ++shard) {
    SentShard& sent = sent_[shard];
    const std::uint64_t operations = table_.operations(shard);
    if (std::exchange(sent.operations, operations) == operations) continue;
    CountBatch batch;
    batch.copy_from(table_, shard, clock_.now());
    batch.sort();
    RLBPF_CHECK(writer_.write(batch.changes_since(sent.batch)));
    sent.batch = std::move(batch);
  }
  return is_first ? writer_.end_snapshot() : Result<>();
}

void CountSender::interrupt() const { shutdown(socket_.get(), SHUT_RDWR); }

CountReceiver::CountReceiver(Descriptor socket, KeyTable& table, CountClock clock)
    : socket_(std::move(socket)), reader_(socket_.get(), table, std::move(clock)) {
  setsockopt(socket_.get(), SOL_SOCKET, SO_RCVTIMEO, &kTransferTimeout, sizeof kTransferTimeout);
}

CountReceiver::~CountReceiver() { shutdown(socket_.get(), SHUT_RD); }

Result<> CountReceiver::receive() {
  RLBPF_CHECK(reader_.read_snapshot());
  const timeval forever{};
  setsockopt(socket_.get(), SOL_SOCKET, SO_RCVTIMEO, &forever, sizeof forever);
  thread_ = std::jthread([this] {
    if (const auto read = reader_.read_changes(); !read)
      log::warning("the old daemon's last counts are lost: {}", read.error());
    shutdown(socket_.get(), SHUT_RD);
  });
  return {};
}

}  // namespace rlbpf
