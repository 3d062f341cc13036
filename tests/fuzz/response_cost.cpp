#include "limiter/response_cost.hpp"

#include "fuzz/target.hpp"
#include "policy/bounds.hpp"

void rlbpf::fuzz(std::string_view input) {
  // Short keys, which the fuzzer soon finds.
  static const Cost cost{Cost::Source::response_json, 2, {"a", "b.a", "b.c.d"}};
  for (const std::string_view type : {"application/json", "application/x-ndjson", "text/event-stream"}) {
    const auto total_in_pieces_of = [&](std::size_t size) {
      const Header head[] = {{"Content-Type", type}};
      const auto reader = ResponseCost::make(cost);
      reader->read_head(head);
      for (std::size_t at = 0; at < input.size(); at += size) reader->read_body(input.substr(at, size));
      require(reader->total() >= cost.amount);
      reader->read_end({});
      return reader->total();
    };
    // Single bytes are all parsed, while whole events may be skipped.
    const std::int64_t total = total_in_pieces_of(input.size());
    require(total >= 0 && total <= bounds::kCost);
    require(total_in_pieces_of(1) == total && total_in_pieces_of(13) == total);
  }
}
