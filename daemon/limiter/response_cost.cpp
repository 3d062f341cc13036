#include "limiter/response_cost.hpp"

#include <algorithm>

#include "base/log.hpp"
#include "limiter/stream_figures.hpp"
#include "policy/bounds.hpp"

namespace rlbpf {
namespace {

// What cannot be trusted to be the whole cost earns no refund.
std::int64_t settled_cost(const Cost& cost, std::int64_t seen, bool is_certain) {
  return std::min(is_certain ? seen : std::max(seen, cost.amount), bounds::kCost);
}

class CostInHeader final : public ResponseCost {
 public:
  explicit CostInHeader(const Cost& cost) : cost_(cost) {}

  void read_head(std::span<const Header> headers) override {
    read_fields(headers);
    for (const Header& header : headers) {
      if (!header.is("trailer")) continue;
      for (const std::string_view name : split_any(header.value, ", \t"))
        awaits_trailer_ |= equals_ignoring_case(name, cost_.names.front());
    }
  }

  void read_end(std::span<const Header> trailers) override {
    read_fields(trailers);
    awaits_trailer_ = false;
  }

  bool is_final() const override { return figure_ && !awaits_trailer_; }
  bool wants_rest() const override { return awaits_trailer_; }
  std::int64_t total() const override {
    return settled_cost(cost_, figure_.value_or(0), is_final() && !has_bad_figure_);
  }

 private:
  void read_fields(std::span<const Header> fields) {
    for (const Header& field : fields) {
      if (!field.is(cost_.names.front())) continue;
      const std::optional<std::int64_t> figure = parse_figure(field.value);
      has_bad_figure_ |= !figure;
      if (figure) figure_ = std::max(figure_.value_or(0), *figure);
    }
  }

  const Cost& cost_;
  std::optional<std::int64_t> figure_;
  bool awaits_trailer_ = false;
  bool has_bad_figure_ = false;
};

class CostInBytes final : public ResponseCost {
 public:
  explicit CostInBytes(const Cost& cost) : cost_(cost) {}

  void read_head(std::span<const Header>) override {}
  void read_body(std::string_view bytes) override { bytes_ += std::ssize(bytes); }
  void read_end(std::span<const Header>) override { has_ended_ = true; }
  std::int64_t total() const override {
    return settled_cost(cost_, std::max<std::int64_t>(bytes_, 1), has_ended_);
  }

 private:
  const Cost& cost_;
  std::int64_t bytes_ = 0;
  bool has_ended_ = false;
};

class CostInJson final : public ResponseCost {
 public:
  explicit CostInJson(const Cost& cost) : cost_(cost) {}

  // A body of another type may be the client's own text, such as a transcript, so it is not read.
  void read_head(std::span<const Header> headers) override {
    std::string type;
    for (const Header& header : headers) {
      std::string_view value = trim(header.value);
      if (header.is("content-type")) type = lowered(trim(take_until(value, ';')));
      if (header.is("content-encoding") && !value.empty() && !equals_ignoring_case(value, "identity"))
        return warn_of_compression();
    }
    if (type == "text/event-stream") {
      stream_.emplace(cost_.names, StreamFigures::Format::server_sent_events);
    } else if (type.ends_with("ndjson") || type.ends_with("jsonl") || type.ends_with("jsonlines")) {
      stream_.emplace(cost_.names, StreamFigures::Format::lines);
    } else if (type.ends_with("json")) {
      document_.emplace(cost_.names);
    }
  }

  void read_body(std::string_view bytes) override {
    if (stream_) stream_->read(bytes);
    if (document_) document_->read(bytes);
  }

  void read_end(std::span<const Header>) override {
    has_ended_ = true;
    if (stream_) stream_->finish();
  }

  bool is_final() const override { return !stream_ && !document_; }

  // A client stops the backend's work by disconnecting, so a stream is not usually read on. But many clients
  // leave at the closing event, just after the figure, and are owed their refund. Figures in more than two
  // events are running totals, and do not show that the end is near.
  bool wants_rest() const override {
    if (!stream_) return document_ && !document_->is_malformed();
    const std::int64_t figures = stream_->events_with_figures();
    return figures > 0 && figures <= 2 && stream_->events_since_figure() <= 1;
  }

  std::int64_t total() const override {
    if (document_)
      return settled_cost(
          cost_, document_->sum(),
          has_ended_ && document_->has_found() && document_->is_whole() && !document_->has_bad_figure());
    if (!stream_) return cost_.amount;
    const bool is_certain = has_ended_ && stream_->events_with_figures() > 0 && !stream_->has_bad_figure();
    return settled_cost(cost_, stream_->sum() + (is_certain ? 0 : stream_->events_since_figure()),
                        is_certain);
  }

 private:
  void warn_of_compression() const {
    static log::Throttle throttle(kMinute);
    if (throttle.admit())
      log::warning(
          "a backend ignored 'Accept-Encoding: identity', so {} was not read and the reserve is charged",
          cost_.names.front());
  }

  const Cost& cost_;
  std::optional<JsonFigures> document_;
  std::optional<StreamFigures> stream_;
  bool has_ended_ = false;
};

}  // namespace

std::unique_ptr<ResponseCost> ResponseCost::make(const Cost& cost) {
  if (cost.source == Cost::Source::response_header) return std::make_unique<CostInHeader>(cost);
  if (cost.source == Cost::Source::response_bytes) return std::make_unique<CostInBytes>(cost);
  return std::make_unique<CostInJson>(cost);
}

}  // namespace rlbpf
