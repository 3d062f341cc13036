#include "fleet/loan_book.hpp"

#include <gtest/gtest.h>

#include "fleet/simulation.hpp"

namespace rlbpf::test {
namespace {

struct RecordingBook final : LoanBook {
  RecordingBook() : LoanBook(kSecond) {}
  bool available() const override { return true; }
  void send(Borrowing call) override { calls.push_back(std::move(call)); }

  std::vector<Borrowing> calls;
};

TEST(LoanBook, AThreadWithAnOldTimeFindsNoRefusalInAGrant) {
  const SharedKey key{1, meter_of(Algorithm::token_bucket, 100, kSecond), true};
  RecordingBook book;
  book.ask({key, "key"}, kDay, [](std::optional<Outcome>) {});
  book.settle(book.calls.at(0), Grant{.tokens = 1}, kDay + kMillisecond);

  EXPECT_FALSE(book.known_refusal(key, kDay - kMillisecond));
  EXPECT_FALSE(book.charge_in_hand(key, kDay - kMillisecond));
}

}  // namespace
}  // namespace rlbpf::test
