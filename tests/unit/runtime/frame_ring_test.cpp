#include "runtime/frame_ring.hpp"

#include <gtest/gtest.h>

#include <thread>

namespace syngate::runtime {
namespace {

std::vector<std::uint8_t> numbered_frame(std::uint8_t writer, std::size_t number) {
  std::vector<std::uint8_t> frame(2 + number * 37 % 9000, static_cast<std::uint8_t>(number));
  frame[0] = writer;
  return frame;
}

TEST(FrameRing, RefusesWhenFullAndKeepsWhatItHolds) {
  FrameRing ring;
  const std::vector<std::uint8_t> frame(2 * FrameRing::cell_size, 7);
  std::size_t pushed = 0;
  while (ring.push(frame)) ++pushed;
  EXPECT_EQ(pushed, FrameRing::cells / 2);
  EXPECT_EQ(ring.drain(1, [](Bytes, int) {}), 1U);
  EXPECT_TRUE(ring.push(frame));
  EXPECT_FALSE(ring.push(frame));
  EXPECT_EQ(ring.drain(SIZE_MAX, [&](Bytes got, int) { ASSERT_EQ(got.size(), frame.size()); }),
            pushed);
}

TEST(FrameRing, EachWritersFramesArriveWholeAndInOrder) {
  constexpr std::size_t each = 5000;
  FrameRing ring;
  std::array<std::size_t, 3> received{};
  std::vector<std::jthread> writers;
  writers.reserve(received.size());
  for (std::size_t writer = 0; writer < received.size(); ++writer) {
    writers.emplace_back([&ring, writer] {
      for (std::size_t i = 0; i < each; ++i) {
        const auto frame = numbered_frame(static_cast<std::uint8_t>(writer), i);
        while (!ring.push(frame)) std::this_thread::sleep_for(std::chrono::microseconds(100));
      }
    });
  }
  for (std::size_t total = 0; total < each * received.size();) {
    total += ring.drain(64, [&](Bytes frame, int) {
      const auto expected = numbered_frame(frame[0], received.at(frame[0])++);
      ASSERT_EQ(frame.size(), expected.size());
      ASSERT_EQ(std::memcmp(frame.data(), expected.data(), frame.size()), 0);
    });
    std::this_thread::yield();
  }
}

}  // namespace
}  // namespace syngate::runtime
