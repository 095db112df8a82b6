// A worker's receive ring: its batches, and when it wakes its reader.
#include "rig.hpp"

#include <sys/epoll.h>

#include <atomic>
#include <thread>

#include "net/wait.hpp"
#include "sys/error.hpp"

namespace syngate::gate_test {
namespace {

class WorkerRing : public testing::Test {
 protected:
  WorkerRing() {
    rig.serve(stateless_service());
    Segment segment = third_ack(syn(), rig.syn_ack(syn()).seq);
    segment.payload.assign(1000, 'x');
    frame_ = frames::build(segment);
    epoll_event event{.events = EPOLLIN | EPOLLET};
    sys::check(epoll_ctl(poller_.get(), EPOLL_CTL_ADD, rig.ring->fd(), &event), "watch the ring");
  }

  void send(int count = 1) const {
    for (; count > 0; --count) {
      Buffer frame = frame_;
      rig.send(frame);
    }
  }
  std::size_t receive(const dataplane::GateRing::Batch& most = {}) {
    return rig.ring->receive(most, [&](Bytes record) {
      EXPECT_TRUE(std::ranges::equal(record.subspan(sizeof(sg_admission)), frame_));
    });
  }
  [[nodiscard]] bool signalled(std::chrono::milliseconds within) const {
    epoll_event event{};
    return epoll_wait(poller_.get(), &event, 1, static_cast<int>(within.count())) == 1;
  }

  Rig rig{Build::tc};

 private:
  Buffer frame_;
  sys::Fd poller_{epoll_create1(EPOLL_CLOEXEC)};
};

TEST_F(WorkerRing, ABatchEndsAtItsFramesOrItsBytes) {
  send(10);
  EXPECT_EQ(receive({.frames = 3}), 3U);
  EXPECT_EQ(receive({.bytes = 4000}), 4U);
  EXPECT_TRUE(rig.ring->has_frame());
  EXPECT_EQ(receive(), 3U);
  EXPECT_FALSE(rig.ring->has_frame());
}

TEST_F(WorkerRing, SignalsOnlyAReaderThatHasAskedForIt) {
  ASSERT_TRUE(rig.ring->arm());
  send();
  EXPECT_TRUE(signalled(net::patience));
  EXPECT_EQ(receive(), 1U);

  send();
  EXPECT_FALSE(signalled(50ms));
  EXPECT_FALSE(rig.ring->arm());
  EXPECT_EQ(receive(), 1U);

  ASSERT_TRUE(rig.ring->arm());
  EXPECT_EQ(receive(), 0U);
  send();
  EXPECT_FALSE(signalled(50ms));
}

// Each frame is sent the moment that the last has been read, and so races with arm().
TEST_F(WorkerRing, NoFrameIsLeftWaitingWhileItsReaderSleeps) {
  const std::size_t total = net::is_emulated() ? 500 : 20'000;
  std::atomic<std::size_t> read = 0;
  const std::jthread sender([&](const std::stop_token& stop) {
    for (std::size_t sent = 0; sent < total; ++sent) {
      while (read < sent && !stop.stop_requested()) std::this_thread::yield();
      send();
    }
  });
  while (read < total) {
    if (rig.ring->arm()) ASSERT_TRUE(signalled(net::patience)) << "after " << read;
    read += receive();
  }
}

}  // namespace
}  // namespace syngate::gate_test
