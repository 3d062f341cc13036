#include "limiter/response_cost.hpp"

#include <gtest/gtest.h>

#include <nlohmann/json.hpp>
#include <random>

#include "policy/bounds.hpp"

namespace rlbpf {
namespace {

class ResponseCostTest : public testing::Test {
 protected:
  static constexpr std::int64_t kReserve = 100;
  static constexpr std::string_view kJson = "application/json; charset=utf-8";
  static constexpr std::string_view kEvents = "Text/Event-Stream";
  static constexpr std::string_view kLines = "application/x-ndjson";

  std::unique_ptr<ResponseCost> open(std::vector<Header> headers, std::string_view body = {}) const {
    auto reader = ResponseCost::make(rule);
    reader->read_head(headers);
    reader->read_body(body);
    return reader;
  }

  // Also checks that it does not matter how the body is cut.
  std::int64_t total(std::string_view type, std::string_view body, bool ends = true) const {
    const auto in_pieces = [&](std::size_t size) {
      const auto reader = open({{"Content-Type", type}});
      for (std::size_t at = 0; at < body.size(); at += size) reader->read_body(body.substr(at, size));
      if (ends) reader->read_end({});
      return reader->total();
    };
    const std::int64_t whole = in_pieces(body.size());
    for (std::size_t size = 1; size < std::min<std::size_t>(body.size(), 70); ++size)
      EXPECT_EQ(in_pieces(size), whole) << "in pieces of " << size << ": " << body;
    return whole;
  }

  static std::string usage(const std::string& figure) {
    return R"({"usage":{"total_tokens":)" + figure + "}}";
  }
  static std::string event(const std::string& data) { return "data: " + data + "\n\n"; }
  static std::string words(int count) {
    std::string events;
    while (count-- > 0) events += event(R"({"choices":[{"delta":"a"}],"usage":null})") + ": ping\n\n";
    return events;
  }

  static nlohmann::json random_value(std::mt19937& random, int depth) {
    static const std::vector<std::string> texts{"usage",    "total_tokens", "usage",    "total_tokens",
                                                "usag",     "\\",           "\"}]\\\"", "usages",
                                                usage("0"), "\n\ndata:"};
    const auto kind = depth == 0 ? 9 : random() % (depth < 4 ? 10 : 5);
    if (kind < 3) return random() % 200;
    if (kind == 3) return nullptr;
    if (kind == 4) return texts[random() % texts.size()];
    if (kind == 5) return nlohmann::json::array({random_value(random, depth + 1), nlohmann::json::array()});
    auto object = nlohmann::json::object();
    for (auto left = random() % 6; left > 0; --left)
      object[texts[random() % texts.size()]] = random_value(random, depth + 1);
    return object;
  }

  Cost rule{Cost::Source::response_json, kReserve, {"usage.total_tokens", "response.usage.total_tokens"}};
};

TEST_F(ResponseCostTest, FigureIsRoundedUpAndCapped) {
  EXPECT_EQ(total(kJson, usage("7")), 7);
  EXPECT_EQ(total(kJson, usage(" 0 ")), 0);
  EXPECT_EQ(total(kJson, usage("7.1")), 8);
  EXPECT_EQ(total(kJson, usage("2e3")), 2000);
  EXPECT_EQ(total(kJson, usage("1e999")), bounds::kCost);
  EXPECT_EQ(total(kJson, usage(std::string(99, '9'))), bounds::kCost);
}

TEST_F(ResponseCostTest, BadOrMissingFigureCostsTheReserve) {
  for (const char* figure : {"-1", "null", "true", "\"7\"", "[7]", "{}", "7x", "NaN", "", "7 7"}) {
    EXPECT_EQ(total(kJson, usage(figure)), kReserve) << figure;
    EXPECT_EQ(total(kEvents, event(usage(figure))), kReserve) << figure;
  }
  for (const std::string& body :
       {std::string(), usage("7") + "x", "[" + usage("7") + "]", "{\"a\":" + usage("7") + "}",
        std::string(R"({"usage":{"total_tokens":7})")})
    EXPECT_EQ(total(kJson, body), kReserve) << body;
}

TEST_F(ResponseCostTest, PlainTextAndCompressedBodiesAreNotRead) {
  EXPECT_EQ(total("text/plain", usage("0")), kReserve);
  const auto reader = open({{"Content-Type", kJson}, {"Content-Encoding", "gzip"}}, usage("0"));
  reader->read_end({});
  EXPECT_EQ(reader->total(), kReserve);
}

TEST_F(ResponseCostTest, AbortedBodyEarnsNoRefund) {
  EXPECT_EQ(total(kJson, usage("7"), false), kReserve);
  EXPECT_EQ(total(kJson, usage("700"), false), 700);
  EXPECT_EQ(total(kEvents, event(usage("7")), false), kReserve);
}

TEST_F(ResponseCostTest, LastFigureOfAStreamHolds) {
  EXPECT_EQ(total(kEvents, words(3) + event(usage("5")) + event(usage("9")) + words(1) + event("[DONE]")), 9);
  EXPECT_EQ(
      total(kEvents, "event: done\r\ndata:{\"response\":\r\nid: 1\r\ndata: " + usage("9") + "}\r\n\r\n"), 9);
  EXPECT_EQ(total(kEvents, "data: " + usage("9")), 9);
  EXPECT_EQ(total(kEvents, ": " + usage("9") + "\n\nid: " + usage("9") + "\n\n"), kReserve);
  EXPECT_EQ(total(kLines, "{}\n" + usage("5") + "\r\n\n" + usage("9")), 9);
}

TEST_F(ResponseCostTest, PathsAddUpAcrossEvents) {
  rule.names = {"message.usage.input_tokens", "usage.output_tokens"};
  const std::string start =
      event(R"({"message":{"usage":{"input_tokens":250,"output_tokens":1}}})") + words(4);
  EXPECT_EQ(total(kEvents, start + event(R"({"usage":{"output_tokens":15}})") + event("{}")), 265);
  EXPECT_EQ(total(kEvents, start, false), 254);
}

TEST_F(ResponseCostTest, StreamWithoutAFigureCostsItsEvents) {
  EXPECT_EQ(total(kEvents, words(3)), kReserve);
  rule.amount = 2;
  EXPECT_EQ(total(kEvents, words(5)), 5);
  EXPECT_EQ(total(kEvents, words(5), false), 5);
  EXPECT_EQ(total(kLines, "{}\n\n{}\n{}"), 3);
}

TEST_F(ResponseCostTest, OnlyADocumentOrTheEndOfAStreamIsReadOn) {
  const auto wants_rest = [&](std::string_view type, const std::string& body) {
    return open({{"Content-Type", type}}, body)->wants_rest();
  };
  EXPECT_TRUE(wants_rest(kJson, "{\"a\":"));
  EXPECT_FALSE(wants_rest("video/mp4", "{"));
  EXPECT_FALSE(wants_rest(kEvents, words(1)));
  EXPECT_TRUE(wants_rest(kEvents, words(3) + event(usage("5")) + event("[DONE]")));
  EXPECT_FALSE(wants_rest(kEvents, event(usage("5")) + words(2)));
  EXPECT_FALSE(wants_rest(kEvents, event(usage("1")) + event(usage("2")) + event(usage("3"))));
}

TEST_F(ResponseCostTest, AgreesWithAFullParserAmongDecoys) {
  std::mt19937 random(1);
  const nlohmann::json::json_pointer path("/usage/total_tokens");
  int figures = 0;
  for (int round = 0; round < 150; ++round) {
    const nlohmann::json document = random_value(random, 0);
    const bool has_figure = document.contains(path) && document.at(path).is_number();
    const std::int64_t expected = has_figure ? document.at(path).get<std::int64_t>() : kReserve;
    figures += has_figure ? 1 : 0;
    ASSERT_EQ(total(kJson, document.dump(round % 2 == 0 ? -1 : 1)), expected) << document;
    ASSERT_EQ(total(kEvents, event(document.dump())), expected) << document;
  }
  EXPECT_GT(figures, 0);
}

TEST_F(ResponseCostTest, HeaderGivesItsLargestFigure) {
  rule = {Cost::Source::response_header, kReserve, {"X-Cost"}};
  EXPECT_TRUE(open({{"x-cost", "7"}})->is_final());
  EXPECT_EQ(open({{"x-cost", "7"}, {"X-Cost", "3"}})->total(), 7);
  EXPECT_EQ(open({{"x-cost", "7"}, {"X-Cost", "-3"}})->total(), kReserve);
  EXPECT_EQ(open({})->total(), kReserve);
}

TEST_F(ResponseCostTest, AnnouncedTrailerIsAwaited) {
  rule = {Cost::Source::response_header, kReserve, {"X-Cost"}};
  const auto reader = open({{"X-Cost", "1"}, {"Trailer", "Digest, x-cost"}});
  EXPECT_TRUE(reader->wants_rest());
  EXPECT_EQ(reader->total(), kReserve);
  reader->read_end(std::vector<Header>{{"x-cost", "7"}});
  EXPECT_EQ(reader->total(), 7);
}

TEST_F(ResponseCostTest, BytesCostAtLeastOne) {
  rule = {Cost::Source::response_bytes, kReserve, {}};
  EXPECT_EQ(total(kJson, ""), 1);
  EXPECT_EQ(total(kJson, "12345"), 5);
  EXPECT_EQ(total(kJson, "12345", false), kReserve);
  EXPECT_EQ(total(kJson, std::string(300, 'x'), false), 300);
}

}  // namespace
}  // namespace rlbpf
