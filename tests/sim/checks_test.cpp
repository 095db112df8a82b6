// The simulator runs the protocol code with its checks on, in a release build too.

#include <gtest/gtest.h>

#include <type_traits>

#include "tcp/handshake.hpp"
#include "tcp/scoreboard.hpp"

namespace syngate::tcp {
namespace {

static_assert(!std::is_convertible_v<Position, Offset> && !std::is_convertible_v<Offset, Position>);
static_assert(!std::is_convertible_v<int, Position> &&
              !std::is_convertible_v<Offset, std::int64_t>);
static_assert(to_offset(first_position) == stream_start && to_position(Offset{9}) == Position{10});

TEST(ChecksDeathTest, ABrokenPreconditionEndsTheSimulation) {
  EXPECT_DEATH(Scoreboard{}.first_lost(), "check failed.*has_losses");
}

TEST(ChecksDeathTest, AForbiddenTransitionEndsTheSimulation) {
  Handshake handshake({}, never);
  handshake.accept_cookie({});
  EXPECT_DEATH(handshake.accept_cookie({}), "handshake.cpp.*transition is not allowed");
}

}  // namespace
}  // namespace syngate::tcp
