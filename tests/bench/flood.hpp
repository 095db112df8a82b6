// A load at the generator's full speed, with its replies checked at the client.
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

/// Returns the answers that arrived, or the frames sent if none is due. Throws if a reply is wrong
/// or more than 2% are missing.
std::uint64_t flood(Rig& rig, net::LoadOptions load, std::chrono::milliseconds time, Answer answer);

}  // namespace syngate::bench
