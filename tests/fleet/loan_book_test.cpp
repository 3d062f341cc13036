#include "fleet/loan_book.hpp"

#include <gtest/gtest.h>

#include "fleet/call_queue.hpp"
#include "fleet/simulation.hpp"

namespace rlbpf::test {
namespace {

struct RecordingBook final : LoanBook {
  explicit RecordingBook(KeyTable& table) : LoanBook(table, kSecond, 0) {}
  bool available() const override { return is_up; }
  void send(Borrowing call) override { calls.push_back(std::move(call)); }

  std::vector<Borrowing> calls;
  bool is_up = true;
};

TEST(LoanBook, AThreadWithAnOldTimeFindsNoRefusalInAGrant) {
  const SharedKey key{1, meter_of(Algorithm::token_bucket, 100, kSecond), Sync::leased};
  KeyTable table(16);
  RecordingBook book(table);
  book.ask({key, "key"}, kDay, [](std::optional<Outcome>) {});
  book.settle(book.calls.at(0), Grant{.tokens = 1}, kDay + kMillisecond);

  EXPECT_FALSE(book.known_refusal(key, 1, kDay - kMillisecond));
  EXPECT_FALSE(book.charge_in_hand(key, 1, [] { return std::string(); }, kDay - kMillisecond));
}

constexpr std::array kShared{Algorithm::token_bucket, Algorithm::fixed_window, Algorithm::sliding_window};

double total_of(const std::vector<Debit>& debits) {
  double total = 0;
  for (const Debit& debit : debits) total += debit.amount;
  return total;
}

TEST(LoanBook, AFallbackGoesOnFromTheStoresLastWordAndTellsItLater) {
  for (const Algorithm algorithm : kShared) {
    KeyTable table(16);
    RecordingBook book(table);
    const SharedQuestion question{{1, meter_of(algorithm, 10, kDay)}, "key"};
    book.ask(question, kDay, [](std::optional<Outcome>) {});
    const Nanos reset_after = algorithm == Algorithm::token_bucket ? 7 * question.key.meter.interval : kDay;
    book.settle(book.calls.at(0), Grant{.tokens = 1, .used = 6, .reset_after = reset_after, .receipt = 1},
                kDay);

    book.is_up = false;
    book.refund(question, book.count_alone(question, kDay), kDay);
    int admitted = 0;
    for (int i = 0; i < 10; ++i) admitted += book.count_alone(question, kDay).allowed;
    EXPECT_EQ(admitted, 3);
    EXPECT_TRUE(book.tick(kDay));
    EXPECT_EQ(book.calls.size(), 1U);

    book.is_up = true;
    book.tick(kDay);
    book.settle(Borrowing(book.calls.at(1)), std::nullopt, kDay);
    book.tick(kDay + kSecond);
    EXPECT_EQ(total_of(book.calls.at(2).debits), 3);
    EXPECT_EQ(book.calls.at(2).needed, 0);
  }
}

// What the store is told after a minute's outage, in which a client of 100 a second asks at this pace.
double debt_after_an_outage(Algorithm algorithm, std::int64_t used_before, Nanos pace) {
  KeyTable table(16);
  RecordingBook book(table);
  const SharedQuestion question{{1, meter_of(algorithm, 100, kSecond)}, "key"};
  table.debit(1, question.key.meter, {kDay, kDay}, used_before);
  for (Nanos now = kDay; now < kDay + kMinute; now += pace) book.count_alone(question, now);
  book.tick(kDay + kMinute);
  return total_of(book.calls.at(0).debits);
}

TEST(LoanBook, ALongOutageLeavesAClientJustWhatStillCounts) {
  for (const Algorithm algorithm : kShared) {
    EXPECT_LE(debt_after_an_outage(algorithm, 0, kSecond / 80),
              algorithm == Algorithm::token_bucket ? 1 : 86);
    EXPECT_NEAR(debt_after_an_outage(algorithm, 100, kSecond / 200), 100, 7);
  }
}

TEST(LoanBook, AKeyGetsNoSecondShareBeforeTheStoreHasHeardOfTheFirst) {
  for (const Algorithm algorithm : kShared) {
    for (const bool is_up : {true, false}) {
      KeyTable table(16);
      RecordingBook book(table);
      Membership membership;
      membership.gateways.fill(10);
      book.shares().follow(membership);
      const SharedKey key{1, meter_of(algorithm, 6000, kMinute), Sync::async};
      int admitted = 0;
      for (Nanos now = kDay; now < kDay + 900 * kMillisecond; now += kMillisecond) {
        const bool is_admitted = book.charge_in_hand(key, 1, [] { return std::string(); }, now).has_value();
        admitted += is_admitted;
        if (!is_admitted && is_up) book.ask({key, "key"}, now, [](std::optional<Outcome>) {});
      }
      EXPECT_EQ(admitted, 30);
    }
  }
}

TEST(LoanBook, OnlyTheStoreMakesAKeyKnownAndItStaysSoAsWindowsTurn) {
  KeyTable table(16);
  RecordingBook book(table);
  const Meter meter = meter_of(Algorithm::fixed_window, 10, kMinute);
  const SharedQuestion honest{{1, meter}, "honest"}, made_up{{3, meter}, "made up"};
  const auto is_known = [&](const SharedQuestion& question, Nanos now) {
    book.ask(question, now, [](std::optional<Outcome>) {});
    return book.calls.back().is_known;
  };
  EXPECT_FALSE(is_known(honest, kDay));
  book.settle(book.calls.back(), Grant{.tokens = 1, .used = 1, .receipt = kDay / kMinute}, kDay);
  EXPECT_FALSE(book.tick(kDay + kHour));
  EXPECT_TRUE(is_known(honest, kDay + kHour));

  for (int i = 0; i < 5; ++i) book.count_alone(made_up, kDay + kHour);
  EXPECT_FALSE(is_known(made_up, kDay + kHour));
}

TEST(DebtBook, MadeUpKeysPushOutOnlyOneAnother) {
  DebtBook debts(16);
  const Meter meter = meter_of(Algorithm::fixed_window, 100, kDay);
  debts.add({1, meter}, "known", 5, 5, {});
  for (Fingerprint key = 3; key < 1000; key += 2) debts.add({key, meter}, "made up", 1, 1, {});
  EXPECT_EQ(total_of(debts.take(1)), 5);
  EXPECT_LE(debts.some_keys(1000).size(), 16U);
}

TEST(CallQueue, KnownKeysPassAFloodOfNewOnesThatIsShedWhenLate) {
  std::vector<Borrowing> sent, shed;
  CallQueue queue(
      50 * kMillisecond, [&](Borrowing call) { sent.push_back(call); },
      [&](Borrowing call) { shed.push_back(call); });
  for (int i = 0; i < 1000; ++i) queue.add({.sent = kDay});
  queue.advance(kDay);
  queue.add({.sent = kDay, .is_known = true});
  queue.advance(kDay);
  EXPECT_EQ(sent.size(), 65U);
  EXPECT_TRUE(sent.back().is_known && shed.empty());
  queue.advance(kDay + 51 * kMillisecond);
  EXPECT_EQ(sent.size() + shed.size(), 1001U);
  EXPECT_EQ(sent.size(), 65U);
}

}  // namespace
}  // namespace rlbpf::test
