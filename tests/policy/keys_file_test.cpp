#include <gmock/gmock.h>

#include "base/text.hpp"
#include "base/timestamp.hpp"
#include "policy/key_directory.hpp"

namespace rlbpf::test {
namespace {

constexpr Nanos kNow = 1'800'000'000 * kSecond;  // 2027-01-15T08:00:00Z

// "id: rates" of the keys a, b and c, or the diagnostics.
std::string read(const std::string& text, const char* file = "keys") {
  const Limit limit{.key = {{KeyPart::Kind::header, "X-Key"}}, .windows = {Window::of({7, kSecond})}};
  Diagnostics diagnostics;
  const auto directory = KeyDirectory::read(file, text, limit, {}, diagnostics);
  if (!diagnostics.all().empty()) return diagnostics.to_string();
  std::vector<std::string> described;
  for (const char* key : {"a", "b", "c"}) {
    const KeyDirectory::Entry* entry = directory->find(key, kNow);
    std::string& line =
        described.emplace_back(entry == nullptr ? "unknown" : fmt::format("{}:", directory->id_of(*entry)));
    if (entry == nullptr) continue;
    for (const Window& window : directory->plans()[entry->plan]) line += " " + window.rate.to_string();
  }
  return join(described, ", ");
}

TEST(KeysFile, EveryFormMeansTheSame) {
  const std::string hash = sha256_hex("a");
  for (
      const std::string& text : std::vector<std::string>{
          "id,key,rate_limit_per_second,rate_limit_per_hour\n1,a,5,1000\n2,b,,0\n",
          "Keys of March\n\nID;Note;Key;Per Second;Per "
          "Hour\n;;;;\n1;\"x;\n\"\"y\"\"\";a;5;1,000\n\n2;;b;NULL;\\N",
          "sep=;\nid;key;rate\n1;a;\"1,000/h, 5/s\"\n2;b;\n",
          "id\tkey_hash\tkey\trate\tstatus\n1\t\\x" + uppered(hash) +
              "\t\t5/s;1000/h\tActive\n2\t\tb\t0\tactive\n3\t\tc\t1/s\trevoked\n",
          " id | key | per_second | per_hour | expires_at\n----+-----+--\n 1 | a | 5 | 1000 | 2027-01-15 "
          "09:00:01+01\n 2 | b | | | infinity\n 3 | c | 1 | | 2027-01-15 09:00:00+01\n(3 rows)\n",
          "# keys\n- {id: 1, key: a, rate: [5/s, 1000/h]}\n- {id: 2, key: b, rate: null}\n",
          "keys:\n  - {id: 1, keyHash: " + hash +
              ", per_second: 5, per_hour: 1000}\n  - {id: 2, key: b, per_day: 0}\n",
          R"([{"id": 1, "key": "a", "meta": {"key": "c"}, "rate": ["5/s", "1000/h"]}, {"key": "b", "id": "2", "rate": null}])",
          R"({"api_keys": [{"id": 1, "key": "a", "per_second": 5.0, "per_hour": 1000}, {"id": 2, "key": "b", "per_hour": 0}]})",
          "{\"id\": 1, \"key\": \"a\", \"rate\": \"5/s,1000/h\"}\n{\"id\": 2, \"key\": \"b\", \"rate\": "
          "\"\"}\n",
      }) {
    EXPECT_EQ(read(text), "1: 5/s 1000/h, 2:, unknown") << text;
  }
}

TEST(KeysFile, WithNoRateFieldsAKeyGetsTheLimitsRate) {
  EXPECT_EQ(read("key\na\na\n"), ": 7/s, unknown, unknown");
}

TEST(KeysFile, AnEmptyFirstEntryIsAnErrorLikeAnyOther) {
  for (const char* text : {"{}", "[{}]", R"({"keys": [{}]})", "- {}\n"})
    EXPECT_EQ(read(text), read(R"([{"key": "a"}, {}])")) << text;
  EXPECT_THAT(read("[{}]"), testing::HasSubstr("keys:1"));
}

TEST(KeysFile, ErrorsNameLineAndCauseButNoKey) {
  const std::pair<const char*, const char*> cases[] = {
      {"", "keys:1: error: the file is empty"},
      {"hunter2,5\n", "keys:1: error: no header names a column 'key'"},
      {"key,per_hour\nhunter2,1,000\n", "keys:2: error: the row has 3 cells and the header 2"},
      {"key,per_hour\nhunter2,1.000\n", "keys:2: error: rate_limit_per_hour: "},
      {"key,per_hour\nhunter2,-1\n", "keys:2: error: rate_limit_per_hour: "},
      {"key,rate\nb,\"x\n\"\nhunter2,1/s\nhunter2,2/s\n", "keys:5: error: key: the same key is on line 4"},
      {"key,rate\n\"hunter2,1/s\n", "keys:2: error: a quoted value is not closed"},
      {"key,expires_at\nhunter2,01/02/2027\n", "keys:2: error: expires_at: cannot tell which time"},
      {"key_hash\nhunter2\n", "keys:2: error: key_hash: must be the key's SHA-256"},
      {"key\n1.23457E+15\n", "a spreadsheet has rounded"},
      {"id,key,rate\n1,a,1/s\n1,hunter2,2/s\n", "keys:3: error: id: the same id is on line 2"},
      {"key,rate,Rate\na,1/s,2/s\n", "rate: is given twice"},
      {"key,rate_limit_per_minit\nhunter2,5\n", "did you mean 'rate_limit_per_minute'?"},
      {"[\n{\"key\": \"a\"},\n{\"key\": hunter2}]", "keys:3: error: this is not valid JSON"},
      {"[\n{\"id\": 1}]", "keys:2: error: key: the entry needs"},
      {"[\"hunter2\"]", "expected a list of entries"},
  };
  for (const auto& [text, message] : cases)
    EXPECT_THAT(read(text),
                testing::AllOf(testing::HasSubstr(message), testing::Not(testing::HasSubstr("hunter2"))))
        << text;
}

TEST(KeysFile, AnAddressStandsForItsClient) {
  Diagnostics diagnostics;
  EXPECT_TRUE(
      KeyDirectory::read("keys", "key\n2001:db8::1\n", {}, {}, diagnostics)->find("2001:db8::/64", kNow));
  KeyDirectory::read("keys", "key\n10.0.0.0/8\n", {}, {}, diagnostics);
  EXPECT_THAT(diagnostics.to_string(), testing::HasSubstr("keys:2: error: key: is wider than one client"));
}

TEST(Timestamps, ReadTheUsualForms) {
  for (const char* text :
       {"2027-01-15T08:00:00Z", "2027-01-15 08:00", "2027-01-15 13:30:00.000+05:30",
        "2027/1/15 3:00:00 -0500", "2027-01-15 08:00:00 UTC", "1800000000", "1800000000000"}) {
    EXPECT_EQ(parse_timestamp(text), kNow) << text;
  }
  EXPECT_EQ(parse_log_time("15/Jan/2027:09:00:00 +0100"), kNow);
  EXPECT_EQ(parse_timestamp("9999-12-31"), std::numeric_limits<Nanos>::max());
  for (const char* text :
       {"", "46400", "20270115", "2027-02-30", "2027-01-15 25:00", "2027-01-15 08:00 CET", "15.01.2027"})
    EXPECT_EQ(parse_timestamp(text), std::nullopt) << text;
}

}  // namespace
}  // namespace rlbpf::test
