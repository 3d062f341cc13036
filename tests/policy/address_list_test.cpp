#include "policy/address_list.hpp"

#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include "base/scratch_folder.hpp"
#include "base/text.hpp"
#include "policy/parse.hpp"

namespace rlbpf::test {
namespace {

using ::testing::HasSubstr;

struct ListCase {
  std::string_view text;
  std::string_view entries;       // "refused" if there is an error
  std::string_view message = "";  // part of the only diagnostic
};

void expect_lists(ListPurpose purpose, std::initializer_list<ListCase> cases, bool is_copy = false) {
  for (const auto& [text, entries, message] : cases) {
    SCOPED_TRACE(text);
    std::vector<Prefix> prefixes;
    Diagnostics diagnostics;
    read_address_list({"list", text, purpose, is_copy}, prefixes, diagnostics);
    std::vector<std::string> found;
    for (const Prefix& prefix : prefixes) found.push_back(prefix.to_string());
    EXPECT_EQ(diagnostics.failed() ? "refused" : join(found, " "), entries);
    EXPECT_EQ(diagnostics.all().size(), message.empty() ? 0U : 1U) << diagnostics.to_string();
    EXPECT_THAT(diagnostics.to_string(), HasSubstr(std::string(message)));
  }
}

TEST(AddressList, ReadsEverySpellingOfANetwork) {
  for (const std::string_view line :
       {"192.0.2.0/24", "192.0.2.0 /24", "192.0.2.0 / 24", "192.0.2.0/ 24", "192.0.2.0/255.255.255.0",
        "192.0.2.0 255.255.255.0", "192.0.2.0,255.255.255.0,office", "192.0.2.0 netmask 255.255.255.0",
        "192.0.2.0 0.0.0.255", "192.0.2.0-192.0.2.255", "192.0.2.0 - 192.0.2.255 office",
        "192.0.2.0 to 192.0.2.255", "192.0.2.0 \xe2\x80\x93 192.0.2.255", "192.0.2.0-255",
        "192.0.2.0\t192.0.2.255\t24\t9", "192.000.002.000\t192.000.002.255\t24", "office,192.0.2.0/24",
        "\"192.0.2.0/24\",\"a, b\""}) {
    for (const ListPurpose purpose : {ListPurpose::deny, ListPurpose::allow, ListPurpose::trusted_proxies})
      expect_lists(purpose, {{line, "192.0.2.0/24"}});
  }
}

TEST(AddressList, ARangeIsCoveredExactly) {
  expect_lists(ListPurpose::deny, {{"192.0.2.3-192.0.2.8\n", "192.0.2.3 192.0.2.4/30 192.0.2.8"},
                                   {"0.0.0.0-255.255.255.255\n", "0.0.0.0/0"},
                                   {"2001:db8::ffff:ffff:ffff:ffff-2001:db8:0:1::1\n",
                                    "2001:db8::ffff:ffff:ffff:ffff 2001:db8:0:1::/127"},
                                   {"192.0.2.9-192.0.2.1\n", "refused", "runs backwards"},
                                   {"192.0.2.9-2001:db8::1\n", "refused", "mixes IPv4 and IPv6"},
                                   {"::1-2001:db8::1\n", "refused", "mixes IPv4 and IPv6"}});
}

TEST(AddressList, ReadsNotesTitlesAndTables) {
  expect_lists(
      ListPurpose::deny,
      {{"# feed\n\n192.0.2.1\n 2001:db8::/32 # note\n", "192.0.2.1 2001:db8::/32"},
       {"; header\n192.0.2.0/24 ; SBL1\n", "192.0.2.0/24"},
       {"192.0.2.1 - scanner, ticket 7\n", "192.0.2.1"},
       {"192.0.2.1\t9\n192.0.2.7\t3\n", "192.0.2.1 192.0.2.7"},
       {"     12 192.0.2.1\n", "192.0.2.1"},
       {"Blocked on 24.12.2026, 10:30:00\n[v2]\n\nIP address\n192.0.2.1\n", "192.0.2.1"},
       {"ip,reason\n\"192.0.2.1\",scan\nNULL,\n", "192.0.2.1"},
       {"Report\nticket,Source IP\n12,192.0.2.1\n#13,192.0.2.2\n", "192.0.2.1"},
       {"id,ticket,Source IP\n1,#12,192.0.2.1\n2,\"a,b\",192.0.2.2\n", "192.0.2.1 192.0.2.2"},
       {"network,prefix_length\n192.0.2.0,24\n192.0.3.1,\n", "192.0.2.0/24 192.0.3.1", "is blank"},
       {"name;mask;ip\n;255.255.255.0;192.0.2.0\n", "192.0.2.0/24"},
       {"name\tip\tcidr\n\t192.0.2.0\t25\n", "192.0.2.0/25"},
       {"start_ip,end_ip,country\n192.0.2.0,192.0.2.3,NL\n", "192.0.2.0/30"},
       {"Start End\n192.0.2.0 192.0.2.3\n", "192.0.2.0/30"},
       {" id | ip\n----+---\n 1 | 192.0.2.1\n(1 row)\n", "192.0.2.1"},
       {"ip,active\n192.0.2.1,false\n192.0.2.2,true\n", "192.0.2.2", "list:2:1: warning: entries that"},
       {"ip,gateway\n192.0.2.1,192.0.2.254\n", "192.0.2.1", "192.0.2.254 is taken for a note"}});
}

TEST(AddressList, SaysWhereALineIsAmbiguous) {
  expect_lists(ListPurpose::deny,
               {{"192.0.2.0,24\n", "refused", "list:1: error: '24' could be a network's length"},
                {"arin|US|ipv4|192.0.2.0|256\n", "refused", "'256' could be"},
                {"ip,groesse\n192.0.2.0,24\n", "192.0.2.0", "'24' could be"},
                {"192.0.2.1 192.0.2.9\n", "refused", "more than one address"},
                {"192.0.2.1 - 9\n", "refused", "could be the end of a range"},
                {"192.0.2.0 255.0.255.0\n", "refused", "more than one address"},
                {"ip,length\n192.0.2.9,24\n", "refused", "not the start of a /24"},
                {"ip,network\n192.0.2.9,192.0.2.0/24\n", "refused", "more than one column"},
                {"192.0.2.1 allow\n", "refused", "marked 'allow'"},
                {"ip,action\n192.0.2.1,block\n192.0.2.2,Allow\n", "refused", "list:3:1"},
                {"192.0.2.9/24\n", "192.0.2.0/24", "all of 192.0.2.0/24 is denied"},
                {"192.0.2.1\n  192.0.2\n", "refused", "list:2:3: error: '192.0.2' is not an address"},
                {"192.0.2.300\n192.0.2.1\n", "refused", "list:1:1"},
                {"bad.example\n192.0.2.1\n", "refused", "list:1:1"}});
  expect_lists(ListPurpose::allow, {{"192.0.2.9/24\n", "refused", "bits set past its length"},
                                    {"deny,192.0.2.1\n", "refused", "marked 'deny'"},
                                    {"192.0.2.1\nnot 192.0.2.2\n", "refused", "list:2:1"},
                                    {"!192.0.2.2\n", "refused", "list:1:1"}});
}

TEST(AddressList, NoticesAFailedDownload) {
  expect_lists(ListPurpose::deny,
               {{"", "", "empty"},
                {"# only a header\n", "", "empty"},
                {"Not Found\n", "refused", "not an address list"},
                {"404: Not Found", "refused", "not an address list"},
                {"Too many requests from 192.0.2.1\nTry later\n", "refused", "not an address list"},
                {"<!DOCTYPE html>\n<p>\n192.0.2.1\n</p>\n", "refused", "HTML"},
                {"```text\n192.0.2.1\n```\n", "refused", "Markdown"},
                {"a.example\nb.example\nc.example\n", "refused", "not an address list"},
                {"192.0.2.1\n198.51.100.0/2", "refused", "looks cut off"},
                {"192.0.0.0/2", "refused", "looks cut off"},
                {"2001:db8::/3", "refused", "looks cut off"},
                {"192.0.0.0/2\n224.0.0.0/3", "192.0.0.0/2 224.0.0.0/3"},
                {"10.0.0.0/8\n11.0.0.0/8\n12.0.0.0/8\n13.0.0.0", "10.0.0.0/8 11.0.0.0/8 12.0.0.0/8 13.0.0.0",
                 "cut off"},
                {"192.0.2.0 -", "refused", "cut off"},
                {"ip,mask\n192.0.2.0", "refused", "cut off"},
                {R"({"prefixes": [{"ip_prefix": "192.0.2.0/24"}, {"ip_)", "refused", "cut off"},
                {R"({"cidr":"192.0.2.0/24","sblid":"SBL1"})", "192.0.2.0/24", "cut off"},
                {R"({"message": "rate limit exceeded for 192.0.2.1"})", "refused", "no address list"},
                {"deny 192.0.2.1;\ndeny 192.0.2.2", "refused", "cut off"},
                {"0.0.0.0 ads.example\n127.0.0.1 bad.example\n", "", "hosts file"}});
  expect_lists(ListPurpose::allow,
               {{"127.0.0.1 localhost\n192.0.2.1 office.example\n", "127.0.0.1 192.0.2.1"},
                {"0.0.0.0 ads.example\n", "refused", "hosts file"}});
}

TEST(AddressList, ReadsPublishedJson) {
  constexpr std::string_view kBoth = "192.0.2.0/24 2001:db8::/32";
  constexpr std::string_view kAws =
      R"({"syncToken": "1", "prefixes": [{"ip_prefix": "192.0.2.0/24", "service": "EC2"}],
      "ipv6_prefixes": [{"ipv6_prefix": "2001:db8::/32", "service": "CLOUDFRONT"}]})";
  constexpr std::string_view kGitHub =
      R"({"verifiable_password_authentication": false, "ssh_keys": ["ssh-rsa A"],
      "hooks": ["192.0.2.0/24"], "actions": ["2001:db8::/32"], "domains": {"actions": ["*.example.com"]}})";
  expect_lists(
      ListPurpose::deny,
      {{kAws, kBoth},
       {kGitHub, kBoth},
       {R"({"prefixes": [{"ipv4Prefix": "192.0.2.0/24"}, {"ipv6Prefix": "2001:db8::/32"}]})", kBoth},
       {R"({"result": {"ipv4_cidrs": ["192.0.2.0/24"], "ipv6_cidrs": ["2001:db8::/32"]}, "errors": []})",
        kBoth},
       {R"({"addresses": ["192.0.2.0/24"], "ipv6_addresses": ["2001:db8::/32"]})", kBoth},
       {R"({"values": [{"name": "A", "properties": {"addressPrefixes": ["192.0.2.0/24", "2001:db8::/32"]}}]})",
        kBoth},
       {R"(["192.0.2.0/24", "2001:db8::/32"])", kBoth},
       {R"({"relays": [{"or_addresses": ["192.0.2.9:443"], "exit_addresses": ["192.0.2.1"]}]})", "192.0.2.1"},
       {"{\"cidr\":\"192.0.2.0/24\",\"sblid\":\"SBL1\"}\n{\"type\":\"metadata\",\"records\":1}\n",
        "192.0.2.0/24"},
       {R"([{"ip": "192.0.2.0", "prefix_length": 24}, {"start": "10.0.0.0", "end": "10.0.0.1"}])",
        "192.0.2.0/24 10.0.0.0/31"},
       {"[]", "", "empty"},
       {"[\"192.0.2.1\",\n\"192.0.2\"]", "refused", "list:2: error"},
       {R"([{"ip": "192.0.2.1", "gateway": "192.0.2.254"}])", "192.0.2.1", "'gateway' holds an address"},
       {R"({"office": ["192.0.2.1"]})", "refused", "'office' holds an address"},
       {R"({"whitelist": {"ips": ["192.0.2.1"]}})", "refused", "under 'whitelist'"},
       {R"({"ips": ["192.0.2.1"], "action": "allow"})", "refused", "marked 'allow'"}});
  expect_lists(ListPurpose::trusted_proxies,
               {{kAws, kBoth, "all 2 services"},
                {kGitHub, kBoth, "all 2 services"},
                {R"({"cidr": "192.0.2.0/24", "except": ["192.0.2.1"]})", "refused", "under 'except'"}});
}

TEST(AddressList, TakesOnlyNginxLinesOfItsOwnSense) {
  constexpr std::string_view kRules =
      "deny 192.0.2.1;\nallow 192.0.2.0/30; # office\ndeny all;\nallow 10.0.0.1;\n";
  constexpr std::string_view kProxies = "set_real_ip_from 192.0.2.0/24;\nreal_ip_header CF-Connecting-IP;\n";
  expect_lists(ListPurpose::allow, {{kRules, "192.0.2.0 192.0.2.2/31", "only make exceptions"},
                                    {"allow 192.0.2.1; deny all;", "192.0.2.1"},
                                    {"deny 192.0.2.1;\n", "refused", "no 'allow' line"},
                                    {"allow all;\n", "refused", "every address"},
                                    {kProxies, "refused", "takes nginx's 'allow' lines"}});
  expect_lists(ListPurpose::deny,
               {{"deny 192.0.2.1; deny 2001:db8::/32;\nallow all;\n", "192.0.2.1 2001:db8::/32"},
                {"allow 192.0.2.0/25;\ndeny 192.0.2.0/24;\n", "192.0.2.128/25", "exceptions"},
                {kRules, "refused", "every address"}});
  expect_lists(ListPurpose::trusted_proxies,
               {{kProxies, "192.0.2.0/24"}, {kRules, "refused", "'set_real_ip_from'"}});
}

TEST(AddressList, ReadsIpsetAndTor) {
  expect_lists(ListPurpose::deny,
               {{"create s hash:net family inet\nadd s 192.0.2.0/24 timeout 9 comment \"a nomatch b\"\n",
                 "192.0.2.0/24"},
                {"create s hash:net\nadd s 192.0.2.0/24\nadd s 192.0.2.0/25 nomatch\nadd s 192.0.2.7\n",
                 "192.0.2.7 192.0.2.128/25"},
                {"create s hash:ip netmask 24\nadd s 192.0.2.0\n", "192.0.2.0/24"},
                {"add s4 192.0.2.1\nadd s6 2001:db8::1\n", "2001:db8::1 192.0.2.1"},
                {"add a 192.0.2.1\nadd b 192.0.2.2\n", "refused", "different purposes"},
                {"add my-whitelist 192.0.2.1\n", "refused", "does not belong"},
                {"create s hash:ip,port\nadd s 192.0.2.1,tcp:22\n", "refused", "more than a prefix"},
                {"ExitNode AB\nPublished 2026-01-01 00:00:00\nExitAddress 192.0.2.1 2026-01-01 00:00:00\n",
                 "192.0.2.1"}});
}

TEST(AddressList, AStoredCopyThatVersion01AcceptedStillLoads) {
  expect_lists(ListPurpose::deny,
               {{"192.0.2.0,24\n", "192.0.2.0", "only the first address of each line"},
                {"192.0.2.1 to 192.0.2\n", "192.0.2.1", "only the first address"},
                {"<html>\n", "refused", "HTML"},
                {"192.0.2.0 /24\n", "192.0.2.0/24"}},
               true);
  expect_lists(ListPurpose::allow, {{"192.0.2.0,24\n", "refused", "could be"}}, true);
}

TEST(AddressList, FilesAddToEachOfThePolicysLists) {
  const ScratchFolder folder;
  folder.write("office", "192.0.2.1\n");
  folder.write("cdn", "198.51.100.0/24\n");
  const std::string path = folder.write("p.yaml",
                                        "version: 1\nallow: [10.0.0.1]\nallow_files: office\n"
                                        "client_ip: {trusted_proxy_files: [cdn], trusted_hops: 1}\n");
  Diagnostics diagnostics;
  const Bundle bundle = load_policy(path, diagnostics).bundle;
  const auto policy = parse_policy(Inputs::sealed(bundle), diagnostics);
  ASSERT_TRUE(policy) << diagnostics.to_string();
  EXPECT_EQ(policy->allow, (std::vector{*Prefix::parse("10.0.0.1"), *Prefix::parse("192.0.2.1")}));
  EXPECT_EQ(policy->client_ip.trusted_proxies, std::vector{*Prefix::parse("198.51.100.0/24")});

  folder.write("cdn", "");
  EXPECT_FALSE(load_policy(path, diagnostics).policy);
  EXPECT_THAT(diagnostics.to_string(), HasSubstr("would trust every peer"));
}

}  // namespace
}  // namespace rlbpf::test
