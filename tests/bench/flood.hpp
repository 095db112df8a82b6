// A heavy load, with its replies checked at the client.
#pragma once

#include <chrono>
#include <cstdint>

#include "rig.hpp"

namespace syngate::bench {

/// A service that answers every SYN from the gate.
inline constexpr const char* stateless_service =
    "listen = ':80'\nbackend = 'echo'\nsyn_cookies = 'always'\nmptcp = true\nfastopen = true\n";

/// What every frame of a load must get.
enum class Answer : std::uint8_t { none, itself, reset, syn_ack, mptcp, cookie };

/// Frames a second. The generator and the floor both reach more, so each contender gets the same
/// batches. Near the generator's top speed the two cores contend for the same cache lines, and
/// that wait hides much of a program's own time.
inline constexpr std::uint64_t even_pace = 1'000'000;
inline constexpr std::uint64_t top_speed = 0;

/// Returns the answers that arrived, or the frames sent if none is due. Throws if a reply is wrong
/// or more than 2% are missing.
std::uint64_t flood(Rig& rig, net::LoadOptions load, std::chrono::milliseconds time, Answer answer,
                    std::uint64_t pace = even_pace);

}  // namespace syngate::bench
