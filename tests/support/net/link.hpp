// An impaired link: a thread that forwards frames between two veth pairs.
#pragma once

#include <algorithm>
#include <chrono>
#include <cstddef>
#include <cstdint>
#include <functional>
#include <memory>
#include <string>
#include <vector>

namespace syngate::net {

struct Device;
struct VethOptions;

using Frame = std::vector<std::uint8_t>;

enum class Direction : std::uint8_t { to_server, to_client };

/// Applies to each direction on its own, and to TCP only: neighbour discovery always works.
struct Impairment {
  double loss = 0;                      ///< The share of frames lost.
  std::chrono::microseconds delay{};    ///< One way.
  std::uint64_t bits_per_second = 0;    ///< 0: no limit.
  std::chrono::milliseconds queue{50};  ///< With a rate limit: a longer backlog drops the frame.
  double reorder = 0;                   ///< The share of frames held back by 3 ms.
  double duplicate = 0;
  double corrupt = 0;  ///< The share of frames with one bit of the TCP segment flipped.
  std::uint64_t seed = 1;
};

/// The TCP segments with data that a path was given in one direction.
struct PathTraffic {
  std::uint64_t segments = 0;
  std::uint64_t retransmitted = 0;  ///< Those that began below the highest byte of their flow.
  std::uint64_t carried = 0;
  std::chrono::nanoseconds waited{};  ///< In the queue, by all that were carried.

  [[nodiscard]] std::chrono::nanoseconds mean_wait() const {
    return waited / std::max<std::int64_t>(static_cast<std::int64_t>(carried), 1);
  }
  [[nodiscard]] double retransmitted_share() const {
    return static_cast<double>(retransmitted) / std::max(static_cast<double>(segments), 1.0);
  }
};

/// Sees every TCP frame before the impairment, on the link's thread. It returns the frames to
/// forward in its place: none drops it, several split it.
using Hook = std::function<std::vector<Frame>(Direction, Frame)>;

class Link {
 public:
  /// Makes both devices, with the forwarder between them in a namespace of its own.
  Link(const Device& client, const Device& server, const VethOptions& options);
  ~Link();

  /// With an address, frames from or to it form a path with its own impairment and queue.
  void impair(const Impairment& impairment, const std::string& address = {});
  /// Loses every TCP frame, or those of one address, until restore().
  void cut(const std::string& address = {});
  void restore(const std::string& address = {});
  /// Replaces the hook. The old one is not running when this returns.
  void set_hook(Hook hook);
  /// Sends a frame at once, past the hook and the impairment. A hook may call it.
  void inject(Direction direction, const Frame& frame);

  /// Frames lost to the impairment or a cut.
  [[nodiscard]] std::uint64_t lost() const;
  /// Towards the client, on the path of no particular address, since its last impair().
  [[nodiscard]] PathTraffic downstream() const;

 private:
  class Forwarder;
  std::unique_ptr<Forwarder> forwarder_;
};

}  // namespace syngate::net
