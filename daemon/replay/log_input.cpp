#include "replay/log_input.hpp"

#include <bzlib.h>
#include <lzma.h>
#include <zlib.h>
#include <zstd.h>
#include <zstd_errors.h>

#include <algorithm>
#include <span>

#include "base/compression.hpp"

namespace rlbpf {

class Decompressor {
 public:
  enum class State { kGoing, kEnded, kDamaged, kTooLarge };

  Decompressor() = default;
  Decompressor(const Decompressor&) = delete;
  Decompressor& operator=(const Decompressor&) = delete;
  virtual ~Decompressor() = default;

  // Takes what it uses off the front of both.
  virtual State step(std::string_view& in, std::span<char>& out) = 0;
};

namespace {

constexpr std::size_t kStoredChunkBytes = 128 << 10;
// Enough for the highest level of xz and of zstd.
constexpr int kWindowBits = 27;

// zlib, liblzma and libbz2 name their cursors alike.
template <typename Stream, typename Call>
auto step_stream(Stream& stream, std::string_view& in, std::span<char>& out, Call call) {
  stream.next_in = reinterpret_cast<decltype(stream.next_in)>(const_cast<char*>(in.data()));
  stream.avail_in = in.size();
  stream.next_out = reinterpret_cast<decltype(stream.next_out)>(out.data());
  stream.avail_out = out.size();
  const auto code = call();
  in.remove_prefix(in.size() - stream.avail_in);
  out = out.last(stream.avail_out);
  return code;
}

class Uncompressed final : public Decompressor {
  State step(std::string_view& in, std::span<char>& out) override {
    const std::size_t count = in.copy(out.data(), out.size());
    in.remove_prefix(count);
    out = out.subspan(count);
    return State::kGoing;
  }
};

class Gzip final : public Decompressor {
 public:
  Gzip() { inflateInit2(&stream_, MAX_WBITS + 16); }
  ~Gzip() override { inflateEnd(&stream_); }

  State step(std::string_view& in, std::span<char>& out) override {
    const int code = step_stream(stream_, in, out, [&] { return inflate(&stream_, Z_NO_FLUSH); });
    if (code == Z_STREAM_END) return State::kEnded;
    return code == Z_OK || code == Z_BUF_ERROR ? State::kGoing : State::kDamaged;
  }

 private:
  z_stream stream_{};
};

class Bzip2 final : public Decompressor {
 public:
  Bzip2() { BZ2_bzDecompressInit(&stream_, 0, 0); }
  ~Bzip2() override { BZ2_bzDecompressEnd(&stream_); }

  State step(std::string_view& in, std::span<char>& out) override {
    const int code = step_stream(stream_, in, out, [&] { return BZ2_bzDecompress(&stream_); });
    if (code == BZ_STREAM_END) return State::kEnded;
    return code == BZ_OK ? State::kGoing : State::kDamaged;
  }

 private:
  bz_stream stream_{};
};

class Xz final : public Decompressor {
 public:
  ~Xz() override { lzma_end(&stream_); }

  State step(std::string_view& in, std::span<char>& out) override {
    if (started_ != LZMA_OK) return State::kTooLarge;
    const lzma_ret code = step_stream(stream_, in, out, [&] { return lzma_code(&stream_, LZMA_RUN); });
    if (code == LZMA_STREAM_END) return State::kEnded;
    if (code == LZMA_MEMLIMIT_ERROR) return State::kTooLarge;
    return code == LZMA_OK || code == LZMA_BUF_ERROR ? State::kGoing : State::kDamaged;
  }

 private:
  lzma_stream stream_{};
  const lzma_ret started_ = lzma_stream_decoder(&stream_, 1 << kWindowBits, 0);
};

class Zstd final : public Decompressor {
 public:
  Zstd() { ZSTD_DCtx_setParameter(context_, ZSTD_d_windowLogMax, kWindowBits); }
  ~Zstd() override { ZSTD_freeDCtx(context_); }

  State step(std::string_view& in, std::span<char>& out) override {
    ZSTD_inBuffer from{in.data(), in.size(), 0};
    ZSTD_outBuffer to{out.data(), out.size(), 0};
    const std::size_t code = ZSTD_decompressStream(context_, &to, &from);
    in.remove_prefix(from.pos);
    out = out.subspan(to.pos);
    if (ZSTD_getErrorCode(code) == ZSTD_error_frameParameter_windowTooLarge) return State::kTooLarge;
    if (ZSTD_isError(code) != 0) return State::kDamaged;
    return code == 0 ? State::kEnded : State::kGoing;
  }

 private:
  ZSTD_DCtx* const context_ = ZSTD_createDCtx();
};

std::unique_ptr<Decompressor> decompressor_for(std::string_view compression) {
  if (compression == "gzip") return std::make_unique<Gzip>();
  if (compression == "bzip2") return std::make_unique<Bzip2>();
  if (compression == "xz") return std::make_unique<Xz>();
  if (compression == "zstd") return std::make_unique<Zstd>();
  return std::make_unique<Uncompressed>();
}

// Empty if the bytes may be a log.
std::string_view why_unreadable(std::string_view compression, std::string_view start) {
  if (compression == "zip") return "it is a zip archive, which 'unzip -p' can pipe in";
  if (compression == "lz4") return "it is compressed with lz4, which lz4cat can pipe in";
  if (start.starts_with("LPKSHHRH")) return "it is a binary journal, which 'journalctl --file' can pipe in";
  if (start.starts_with("PAR1")) return "it is a Parquet file";
  return {};
}

}  // namespace

LogInput::LogInput(Descriptor file) : file_(std::move(file)) {}
LogInput::~LogInput() = default;

Result<> LogInput::refill(std::size_t least) {
  while (unread_.size() < least && !at_end_) {
    const std::size_t kept = unread_.size();
    buffer_.erase(0, buffer_.size() - kept);
    buffer_.resize(kept + kStoredChunkBytes);
    const ssize_t count = ::read(file_.get(), buffer_.data() + kept, kStoredChunkBytes);
    if (count < 0 && errno != EINTR) return Failure(describe_errno());
    buffer_.resize(kept + std::max<ssize_t>(count, 0));
    stored_bytes_read_ += buffer_.size() - kept;
    unread_ = buffer_;
    at_end_ = count == 0;
  }
  return {};
}

Result<> LogInput::begin_stream() {
  RLBPF_CHECK(refill(kCompressionMagicBytes));
  // Zeros may pad a stream.
  while (!compression_.empty() && unread_.starts_with('\0')) {
    unread_.remove_prefix(1);
    RLBPF_CHECK(refill(kCompressionMagicBytes));
  }
  compression_ = compression_of(unread_);
  damage_ = why_unreadable(compression_, unread_);
  stream_ = decompressor_for(compression_);
  return {};
}

Result<bool> LogInput::read(std::string& out, std::size_t most) {
  using enum Decompressor::State;
  const std::size_t kept = out.size();
  out.resize(kept + most);
  std::span<char> room(out.data() + kept, most);
  bool has_more = true;
  while (has_more && !room.empty()) {
    RLBPF_CHECK(stream_ ? refill(1) : begin_stream());
    if (!damage_.empty()) break;
    const std::size_t before = unread_.size() + room.size();
    const Decompressor::State state = stream_->step(unread_, room);
    has_more = state == kEnded || (state == kGoing && unread_.size() + room.size() < before);
    if (state == kEnded) stream_.reset();
    if (has_more || compression_.empty()) continue;
    damage_ = fmt::format("the {} data {}", compression_,
                          state == kTooLarge  ? "needs over 128 MiB to unpack, so pipe it in unpacked"
                          : state == kDamaged ? "is damaged here"
                                              : "is cut off here");
  }
  out.resize(out.size() - room.size());
  return has_more && damage_.empty();
}

}  // namespace rlbpf
