#include "runtime/event_loop.hpp"

#include <gtest/gtest.h>

#include <algorithm>
#include <deque>
#include <random>

namespace syngate::runtime {
namespace {

using namespace std::chrono_literals;

class BareLoop final : public EventLoop {
 public:
  StreamPtr connect(const Endpoint& /*remote*/, const ConnectOptions& /*options*/) override {
    throw std::logic_error("this loop has no engine");
  }
  void turn() {
    wait(Time::max());
    dispatch();
  }
};

TEST(EventLoop, TimersFireInOrderAndNeverEarlyAfterRestartsAndStops) {
  BareLoop loop;
  std::mt19937 random(1);
  std::deque<Timer> timers;
  std::vector<Loop::Time> due(500);
  std::vector<Loop::Time> fired;
  for (const Loop::Time& own : due) {
    timers.emplace_back(loop, [&] {
      EXPECT_GE(loop.now(), own);
      fired.push_back(own);
    });
  }
  for (int step = 0; step < 3000; ++step) {
    const auto i = random() % due.size();
    const Duration delay(1 + random() % 20'000);
    due[i] = loop.now() + delay;
    timers[i].start(delay);
    if (step % 4 == 0) timers[random() % due.size()].stop();
  }
  const auto running = std::ranges::count_if(timers, &Timer::running);
  while (std::ssize(fired) < running) loop.turn();
  EXPECT_TRUE(std::ranges::is_sorted(fired));
  EXPECT_TRUE(std::ranges::none_of(timers, &Timer::running));
}

TEST(EventLoop, ATimerThatRestartsItselfFiresOnceATurn) {
  BareLoop loop;
  int calls = 0;
  Timer timer(loop, [&] {
    ++calls;
    timer.start(0us);
  });
  timer.start(0us);
  while (calls == 0) loop.turn();
  EXPECT_EQ(calls, 1);
}

TEST(EventLoop, AWatchDestroyedInTheSameTurnIsNotCalled) {
  BareLoop loop;
  const std::array<sys::Bell, 2> bells;
  std::array<std::optional<Watch>, 2> watches;
  int calls = 0;
  for (std::size_t i = 0; i < 2; ++i) {
    watches[i].emplace(loop, [&, i](unsigned events) {
      EXPECT_EQ(events, Watch::readable);
      ++calls;
      watches[1 - i].reset();
    });
    ASSERT_TRUE(watches[i]->start(bells[i].fd(), Watch::readable));
    bells[i].ring();
  }
  loop.turn();
  EXPECT_EQ(calls, 1);
}

TEST(EventLoop, NoTaskFromAnotherThreadIsSleptThrough) {
  constexpr int tasks = 20'000;
  BareLoop loop;
  int done = 0;
  std::thread poster([&] {
    for (int i = 0; i < tasks; ++i) loop.post([&done, i] { EXPECT_EQ(done++, i); });
  });
  while (done < tasks) loop.turn();
  poster.join();
}

TEST(EventLoop, DeletesTheSessionsThatDidNotFinish) {
  struct Counted final : Session {
    Counted(Loop& loop, int& count) : Session(loop), alive(++count) {}
    ~Counted() override { --alive; }
    using Session::finish;
    int& alive;
  };
  BareLoop loop;
  int alive = 0;
  auto* const first = new Counted(loop, alive);
  new Counted(loop, alive);
  new Counted(loop, alive);
  first->finish();
  EXPECT_EQ(alive, 2);
  loop.end_sessions();
  EXPECT_EQ(alive, 0);
}

}  // namespace
}  // namespace syngate::runtime
