// A bounded load of handshake segments, from addresses that the client namespace owns to the
// server namespace's own. It stops by itself, and runs only in a namespace that a test made.
#pragma once

#include <atomic>
#include <chrono>
#include <cstdint>
#include <future>
#include <optional>
#include <string>
#include <vector>

#include "net/network.hpp"

namespace syngate::net {

/// The client's kernel answers the second half of each with resets, and the first with nothing.
inline constexpr const char* load_prefix_v4 = "198.19.0.0/16";
inline constexpr const char* load_prefix_v6 = "2001:db8:1::/112";

/// Gives a namespace those prefixes. Network does it for its client.
void own_load_sources(const Namespace& client);

enum class LoadKind : std::uint8_t {
  syn,           ///< With Linux's options.
  mptcp_syn,     ///< With MP_CAPABLE too.
  fastopen_syn,  ///< With `cookie` and `payload`; an empty cookie asks for one.
  join_syn,      ///< MP_JOIN with `tokens`, or with one that differs each time.
  ack,           ///< Of no connection.
};

/// `rate`, or less in an emulated guest, where that would overflow the link and so lose honest
/// clients' frames too.
std::uint64_t lossless_rate(std::uint64_t rate);

struct LoadOptions {
  LoadKind kind = LoadKind::syn;
  bool ipv6 = false;
  std::uint16_t port = 80;
  std::uint16_t ports = 1;  ///< Spreads the load over this many ports from `port` on.
  /// It ends at the first of these two. The most allowed is 100 million frames and 30 minutes.
  std::uint64_t count = 1'000'000;
  std::chrono::milliseconds duration{60'000};
  std::uint64_t per_second = 20'000;  ///< 0: as fast as one thread can.
  /// Source addresses to use, at most 32,000. No address and port repeats in 60,000 frames each.
  unsigned sources = 4096;
  std::uint64_t first = 0;  ///< The first frame's number, which gives its address and port.
  bool resets = false;      ///< The sources answer SYN-ACKs with resets.
  std::vector<std::uint8_t> cookie;  ///< Valid for one address only, so set `sources` to 1.
  std::string payload;
  std::vector<std::uint32_t> tokens;  ///< Used in turn.
  std::vector<std::uint8_t> more_options;
  std::optional<unsigned> cpu;  ///< Pins the sending thread.
};

/// Sends from a thread of its own, starting at once.
class Load {
 public:
  Load(const Network& network, const LoadOptions& options);
  /// Out of `device`, to the server's address at the Ethernet address `next_hop`.
  Load(const Device& device, const std::array<std::uint8_t, 6>& next_hop,
       const LoadOptions& options);
  ~Load();

  /// Both return the count sent: wait() at the load's own end, stop() now.
  std::uint64_t wait();
  std::uint64_t stop();
  [[nodiscard]] std::uint64_t sent() const { return sent_; }

 private:
  std::atomic<std::uint64_t> sent_ = 0;
  std::atomic<bool> stopping_ = false;
  std::future<void> sender_;
};

/// Asks the server for the Fast Open cookie of the first source that `options` selects.
std::vector<std::uint8_t> fetch_cookie(const Network& network, LoadOptions options);

}  // namespace syngate::net
