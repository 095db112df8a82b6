#include "wire/timer_queue.hpp"

#include <gtest/gtest.h>

#include <map>
#include <random>

namespace syngate {
namespace {

struct Queued {
  std::size_t slot = 0;
};
struct SlotOfQueued {
  std::size_t& operator()(Queued& item) const { return item.slot; }
};

// A multimap also keeps equal keys in the order of their insertion.
TEST(TimerQueue, GivesItemsByDeadlineAndThenInTheOrderInWhichTheyWereSet) {
  std::mt19937 random(1);
  std::vector<Queued> items(100);
  TimerQueue<Queued, SlotOfQueued> queue;
  std::multimap<Instant, Queued*> model;
  std::size_t taken = 0;
  for (Instant now; now < Instant{Duration{2000}}; now += Duration{1}) {
    for (int change = 0; change < 10; ++change) {
      Queued& item = items[random() % items.size()];
      std::erase_if(model, [&](const auto& entry) { return entry.second == &item; });
      if (random() % 4 == 0) {
        queue.cancel(item);
      } else {
        queue.set(item, model.emplace(now + Duration{random() % 20}, &item)->first);
      }
    }
    for (; !model.empty() && model.begin()->first <= now; model.erase(model.begin()), ++taken) {
      ASSERT_EQ(queue.take_due(now), model.begin()->second);
    }
    ASSERT_EQ(queue.take_due(now), nullptr);
    ASSERT_EQ(queue.deadline(), model.empty() ? never : model.begin()->first);
  }
  EXPECT_GT(taken, 1000U);
}

}  // namespace
}  // namespace syngate
