// Keys from a form or JSON: no way of writing a body hides its key.
#include <gtest/gtest.h>
#include <zlib.h>

#include "limiter/gateway.hpp"

namespace rlbpf::test {
namespace {

using namespace std::string_literals;

constexpr std::string_view kFormType = "application/x-www-form-urlencoded";
constexpr std::string_view kJsonType = "application/json";
constexpr std::string_view kPartsType = "multipart/form-data; boundary=b";

struct Posted {
  std::string_view type;
  std::string body;
  std::string_view coding;
  std::string_view query;

  Call call() const {
    Call made{.method = "POST", .query = query, .body = {RequestBody::State::whole, body, body.size()}};
    if (!type.empty()) made.headers.push_back({"Content-Type", type});
    if (!coding.empty()) made.headers.push_back({"Content-Encoding", coding});
    return made;
  }
};

// The status of each, once `first` has spent its budget.
void expect_after(const std::string& key, const Posted& first, int status, const std::vector<Posted>& all) {
  for (const Posted& each : all) {
    Gateway gateway(one_limit("rate: 1/h, key: " + key));
    ASSERT_EQ(gateway.send(first.call()), 200);
    EXPECT_EQ(gateway.send(each.call()), status) << key << ", " << each.type << ": " << printable(each.body);
  }
}

void expect_after_alice(int status, const std::vector<Posted>& all) {
  expect_after("form:user", {kFormType, "user=alice"}, status, all);
  expect_after("json:user", {kJsonType, R"({"user":"alice"})"}, status, all);
}

std::string one_part(std::string_view parameters, std::string_view value = "alice") {
  return fmt::format("--b\r\nContent-Disposition: form-data; {}\r\n\r\n{}\r\n--b--\r\n", parameters, value);
}

std::string deflated(std::string text, int window_bits) {
  z_stream stream{};
  deflateInit2(&stream, Z_BEST_COMPRESSION, Z_DEFLATED, window_bits, 8, Z_DEFAULT_STRATEGY);
  std::string out(deflateBound(&stream, text.size()), '\0');
  stream.next_in = reinterpret_cast<Bytef*>(text.data());
  stream.avail_in = text.size();
  stream.next_out = reinterpret_cast<Bytef*>(out.data());
  stream.avail_out = out.size();
  deflate(&stream, Z_FINISH);
  out.resize(stream.total_out);
  deflateEnd(&stream);
  return out;
}

std::string widened(std::string_view ascii, std::size_t width, bool is_big_endian) {
  std::string wide(ascii.size() * width, '\0');
  for (std::size_t i = 0; i < ascii.size(); ++i) wide[i * width + (is_big_endian ? width - 1 : 0)] = ascii[i];
  return wide;
}

TEST(BodyKeys, ANameHasOneBudgetInEverySpelling) {
  std::vector<Posted> same;
  for (const char* name :
       {"ALICE", "+alice%09", "%C2%A0alice%E3%80%80", "%A0alice", "ａｌｉｃｅ", "𝐀lice", "al%E2%80%8Bice",
        "al%C2%ADice", "alıce", "ALİCE", "álice", "%E1lice", "alice%00x"})
    same.push_back({kFormType, "user="s + name});
  expect_after_alice(429, same);
  expect_after_alice(200,
                     {{kFormType, "user=alice2"}, {kFormType, "user=al+ice"}, {kFormType, "users=alice"}});
  expect_after("form:user", {kFormType, "user=कमल"}, 200, {{kFormType, "user=कमला"}});
  expect_after("form:user", {kFormType, "user=Straße+1"}, 429, {{kFormType, "user=STRASSE++1"}});
}

TEST(BodyKeys, AFormCannotHideItsField) {
  expect_after_alice(429, {{kFormType, "pad=" + std::string(200'000, 'x') + "&user=alice"},
                           {kFormType, "user=decoy&user=alice&user=other"},
                           {kFormType, "%75ser[]=alice"},
                           {"", "user=alice"},
                           {"text/plain", "user=alice"},
                           {"application/x-www-form-urlencoded; charset=ISO-8859-1", "user=alice"},
                           {kFormType, "user=decoy", "", "user=alice"}});
}

TEST(BodyKeys, PartsCannotHideTheirField) {
  std::vector<Posted> same;
  for (const char* parameters :
       {"name=\"user\"", "name=user", "NAME = 'user'", "name=\"us\\er\"", "name*=UTF-8''us%65r",
        "name=decoy; name=user", "name=\"us\r\ner\"", "name=user; filename=a.txt", "x=1\r\nContent-ID: user"})
    same.push_back({kPartsType, one_part(parameters)});
  same.push_back({kPartsType, one_part("name=user\r\nContent-Transfer-Encoding: base64", "YWxpY2U=")});
  same.push_back(
      {kPartsType, one_part("name=user\r\nContent-Transfer-Encoding: Quoted-Printable", "=61l=\r\nice")});
  same.push_back({kPartsType, "--b\nContent-Disposition: form-data; name=user\n\nalice\n--b--"});
  same.push_back({kPartsType, "preamble\r\n--b--\r\n" + one_part("name=user")});
  same.push_back({"Multipart/Mixed; x=y; BOUNDARY=\"b\"", one_part("name=user")});
  same.push_back({"multipart/form-data; boundary=b,c", one_part("name=user")});
  expect_after_alice(429, same);
  expect_after_alice(200, {{kPartsType, one_part("name=file; filename=user", "&user=alice&")}});
}

TEST(BodyKeys, JsonCannotHideItsField) {
  const std::string plain = R"({"user":"alice"})";
  expect_after_alice(429, {{kJsonType, R"({"\u0075ser":"\u0061lice"})"},
                           {kJsonType, R"({"user":"decoy","user":"alice","user":"other"})"},
                           {kJsonType, R"({"UſER":"alice"})"},
                           {kJsonType, R"({"a":[{"b":[]}],"user":[null,["alice"]]})"},
                           {kJsonType, R"({"user":{"$eq":"alice"}})"},
                           {kJsonType, "[" + plain + "]"},
                           {kJsonType, plain + "garbage\xff"},
                           {kJsonType, "\xef\xbb\xbf/* */" + plain},
                           {kJsonType, "{\"user\":\"\xe1lice\"}"},
                           {"text/plain", plain},
                           {kFormType, " " + plain},
                           {"", widened(plain, 2, false)},
                           {"application/json; charset=utf-16", "\xfe\xff" + widened(plain, 2, true)},
                           {kJsonType, widened(plain, 4, false)},
                           {kJsonType, widened(plain, 4, true)}});
  expect_after_alice(200, {{kJsonType, R"({"other":{"user":"alice"}})"},
                           {kJsonType, R"({"user":"bob","friend":"alice"})"},
                           {kJsonType, std::string(100'000, '[') + std::string(100'000, ']')}});
  expect_after("json:pin", {kJsonType, R"({"pin":"70"})"}, 429,
               {{kJsonType, R"({"pin":70})"}, {kJsonType, R"({"pin":7.0e1})"}});
}

TEST(BodyKeys, ANestedFieldIsOneInFormsAndJson) {
  const std::vector<Posted> same{{kJsonType, R"({"a":{"x":1,"b":{"c":"k"}}})"},
                                 {kJsonType, R"({"a.b":{"C":"k"}})"},
                                 {kFormType, "a%5Bb%5D%5Bc%5D=k"},
                                 {kFormType, "a.b.c=k"},
                                 {kPartsType, one_part("name=\"a[b][c]\"", "k")}};
  for (const char* key : {"json:a.b.c", "'form:a[b][c]'"}) {
    expect_after(key, same.front(), 429, same);
    expect_after(key, same.front(), 200, {{kJsonType, R"({"a":{"c":"k"},"c":"k"})"}, {kFormType, "a[b]=k"}});
  }
}

TEST(BodyKeys, CompressionIsUndoneWithinABound) {
  expect_after_alice(429, {{kFormType, deflated("user=alice", 31), "gzip"},
                           {kFormType, deflated("user=al", 31) + deflated("ice", 31), "identity, GZIP"},
                           {kJsonType, deflated(R"({"user":"alice"})", 15), "deflate"},
                           {kFormType, deflated("user=alice", -15), "deflate"}});
  expect_after_alice(413, {{kFormType, deflated(std::string(1 << 20, '&') + "user=alice", 31), "gzip"}});
}

TEST(BodyKeys, WhatCannotBeReadIsRefused) {
  expect_after_alice(400,
                     {{kFormType, "user=alice", "br"},
                      {kFormType, "user=alice", "gzip"},
                      {kFormType, deflated(deflated("user=alice", 31), 31), "gzip, gzip"},
                      {kFormType, "user=a&user=b&user=c&user=d&user=alice"},
                      {"application/x-www-form-urlencoded; charset=\"IBM037\"", "\xa4\xa2\x85\x99"},
                      {"application/x-www-form-urlencoded; charset=utf-16", widened("user=alice", 2, false)},
                      {"application/json; charset=utf-7", R"({"user":"+AGE-lice"})"},
                      {kJsonType, R"({"a":NaN,"user":"alice"})"},
                      {"text/plain", "{user:'alice'}"},
                      {"multipart/form-data", one_part("name=user")},
                      {"multipart/form-data; xboundary=b; boundary=c", one_part("name=user")},
                      {kPartsType, one_part("name*0=us; name*1=er")},
                      {kPartsType, one_part("name=user", "alice--b")},
                      {kPartsType, one_part("name=user\n\ndecoy")},
                      {kPartsType, one_part("name=user\r\nContent-Transfer-Encoding: x-uuencode")},
                      {kPartsType, one_part("name=user\r\nContent-Type: text/plain; charset=utf-16")},
                      {kPartsType, one_part("name=_charset_", "utf-16")}});
}

TEST(BodyKeys, APartOfAKeyAsksForTheBodyAndRefusesAlike) {
  for (const char* key : {"[ip, form:user]", "[json:user, ip]"}) {
    Gateway gateway(one_limit("rate: 1/h, key: "s + key));
    gateway.decision.begin(gateway.ruleset(), Call{.body = {RequestBody::State::unread}}.request(),
                           gateway.now);
    EXPECT_TRUE(gateway.decision.plan().needs_body) << key;
    EXPECT_EQ(gateway.send({.body = {RequestBody::State::too_large, "user=decoy&"}}), 413) << key;
    EXPECT_EQ(gateway.send(Posted{kFormType, "user=alice", "br"}.call()), 400) << key;
  }
}

TEST(BodyKeys, AFieldInAnotherPlaceIsStillMissing) {
  Gateway gateway(one_limit("rate: 9/h, key: form:user, missing_key: reject"));
  EXPECT_EQ(gateway.send(Posted{kFormType, "user=alice"}.call()), 200);
  EXPECT_EQ(gateway.send(Posted{kPartsType, one_part("name=\"user\"")}.call()), 200);
  EXPECT_EQ(gateway.send(Posted{kFormType, "user=+"}.call()), 401);
  EXPECT_EQ(gateway.send(Posted{kFormType, "", "", "user=alice"}.call()), 401);
}

}  // namespace
}  // namespace rlbpf::test
