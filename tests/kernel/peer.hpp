// A scripted client, for the segments that Linux would not send.
#pragma once

#include <cstdint>
#include <optional>
#include <string_view>

#include "net/capture.hpp"
#include "net/network.hpp"
#include "wire/segment.hpp"

namespace syngate::kernel_test {

/// What a SYN offers. The defaults are Linux's.
struct Offer {
  bool ipv6 = false;
  std::uint16_t port = 80;
  std::uint16_t mss = 1460;
  std::optional<std::uint8_t> scale = 7;
  bool sack = true;
  bool timestamps = true;
  bool mptcp = false;
  bool join = false;
  std::optional<wire::FastOpenOption> fastopen;
  std::optional<std::chrono::seconds> user_timeout;
  std::uint8_t priority_tags = 0;  ///< On every frame. Linux strips them without a VLAN device.
};

/// A segment after the SYN. By default it is the ACK that ends the handshake.
struct Step {
  std::uint8_t flags = wire::ack;
  std::int64_t offset = 0;  ///< In the client's stream.
  std::string_view data;
  std::int64_t ack_error = 0;
  std::uint64_t key_error = 0;  ///< Added to the echoed MPTCP key.
  bool timestamps = true;       ///< If they were agreed.
  net::Frame more_options;
  bool corrupted = false;
  std::uint16_t port_error = 0;    ///< Bits to flip in the source port.
  std::uint8_t address_error = 0;  ///< And in the source address's last byte.
};

/// The client's end of the link, which any number of peers share.
struct Tap {
  explicit Tap(const net::Network& network);

  net::Capture capture;
  sys::Fd sender;
  wire::LinkHeader link;
};

/// One flow, from a new port of an address for which the client's kernel stays silent.
class Peer {
 public:
  Peer(Tap& tap, const Offer& offer);

  /// Sends the SYN and returns the answer, whose `ack` counts the bytes of data that it took.
  const wire::Segment& syn(std::string_view data = {});
  void send(const Step& step = {});
  /// Waits for the server's next segment. Throws if none comes.
  wire::Segment receive();
  /// Whether every segment that has arrived was taken by syn() or receive().
  [[nodiscard]] bool heard_nothing_more();

 private:
  std::optional<wire::Segment> poll();
  void transmit(const wire::Header& header, Bytes options, std::string_view data,
                bool corrupted = false);

  Tap& tap_;
  Offer offer_;
  Flow flow_;
  wire::Segment syn_ack_;
  std::size_t frames_read_;
};

}  // namespace syngate::kernel_test
