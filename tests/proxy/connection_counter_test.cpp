#include "proxy/connection_counter.hpp"

#include <gtest/gtest.h>

#include <list>

#include "support/idle_task.hpp"

namespace rlbpf::test {
namespace {

class ConnectionCounterTest : public testing::Test {
 protected:
  ~ConnectionCounterTest() override {
    for (ConnectionCounter::Slot& slot : slots) counter.leave(slot);
  }

  // Null if there is no room.
  ConnectionCounter::Slot* open(std::uint32_t client, bool is_busy = false) {
    ConnectionCounter::Slot& slot = slots.emplace_back(owner);
    slot.set_busy(is_busy);
    if (counter.enter(slot, 4) && counter.identify(slot, Address::from_v4(client), 3)) return &slot;
    counter.leave(slot);
    return nullptr;
  }

  EventLoop loop;
  IdleTask owner{loop};
  ConnectionCounter counter;
  std::list<ConnectionCounter::Slot> slots;
};

TEST_F(ConnectionCounterTest, BoundsEachClientAndAll) {
  for (int i = 0; i < 3; ++i) EXPECT_TRUE(open(1));
  EXPECT_FALSE(open(1));
  EXPECT_TRUE(open(2));
  EXPECT_FALSE(open(3));
  counter.leave(slots.front());
  EXPECT_EQ(counter.held_by(Address::from_v4(1)), 2U);
  EXPECT_TRUE(open(3));
}

TEST_F(ConnectionCounterTest, TheClientThatHoldsMostGivesWayWithAnIdleConnectionFirst) {
  const auto *light = open(2), *oldest = open(1, true), *idle = open(1), *newest = open(1, true);
  EXPECT_FALSE(counter.evict(4, 4));
  EXPECT_TRUE(counter.evict(2, 9));
  EXPECT_TRUE(idle->is_evicted());
  EXPECT_FALSE(counter.evict(2, 9));
  EXPECT_TRUE(counter.evict(2, 2));
  EXPECT_TRUE(newest->is_evicted());
  EXPECT_FALSE(counter.evict(2, 2));
  EXPECT_FALSE(light->is_evicted() || oldest->is_evicted());
  EXPECT_TRUE(open(3) && open(4));
  run_once(loop);
  EXPECT_EQ(owner.runs, 1);
}

TEST_F(ConnectionCounterTest, AConnectionThatClosesBeforeItsNoticeComesIsNotWoken) {
  ConnectionCounter::Slot* evicted = open(1);
  open(1);
  ASSERT_TRUE(counter.evict(2, 2));
  counter.leave(*evicted);
  run_once(loop);
  EXPECT_EQ(owner.runs, 0);
  EXPECT_EQ(counter.held_by(Address::from_v4(1)), 1U);
}

}  // namespace
}  // namespace rlbpf::test
