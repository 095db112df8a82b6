// One host on a fake clock, facing scripted peers. The test plays the application and the peers:
//
//   EXPECT_EQ(peer.send("S 0", option::mss(1000)), "S. 0 ack 1");
//   EXPECT_EQ(peer.send(". 1 ack 1"), "");
//   write(1500);
//   EXPECT_EQ(peer.heard(), ". 1:1001 ack 1, . 1001:1501 ack 1");
//
// notation.hpp explains the lines. Byte N of either stream is byte N - 1 of pattern().
#pragma once

#include <deque>
#include <string>
#include <vector>

#include "sim/machine.hpp"
#include "sim/notation.hpp"
#include "sim/talker.hpp"

namespace syngate::sim {

inline constexpr std::uint16_t service_port = 80;

/// MSS 1,000, SACK and window scale 7. No timestamps, so that full segments have 1,000 bytes.
frames::Buffer plain_options();
/// The same with timestamps, and an MSS of 1,012 that leaves 1,000 bytes beside them.
frames::Buffer stamped_options();

/// A segment that the host sent.
struct Heard : frames::Segment {
  Line line;
  Instant at;

  [[nodiscard]] std::uint32_t timestamp() const;
  [[nodiscard]] std::uint32_t echo() const;
};

class Bench;

/// The other end of one flow. It does nothing by itself. Calls that return text give the segments
/// that were heard since the last such call, joined by commas.
class Peer {
 public:
  Peer(Bench& bench, const Endpoint& own, const Endpoint& host);

  /// Timestamps are added once both SYNs had them.
  [[nodiscard]] frames::Segment segment(std::string_view line, const frames::Buffer& options = {});
  [[nodiscard]] frames::Segment segment(const Line& line, const frames::Buffer& options = {});
  std::string send(std::string_view line, const frames::Buffer& options = {});
  std::string send(const frames::Segment& segment);
  /// Sends an ICMP or ICMPv6 message, from a router, that quotes `about`.
  std::string send_icmp(std::uint8_t type, std::uint8_t code, std::uint32_t detail,
                        const frames::Segment& about);

  std::string heard();
  std::string wait(Duration duration);
  /// Waits until something is heard, for `limit` at most. waited() then says how long.
  std::string next(Duration limit = std::chrono::hours{3});
  [[nodiscard]] Duration waited() const { return waited_; }
  [[nodiscard]] const Heard& last() const { return log.at(log.size() - 1); }

  /// Whole handshakes that take one `rtt`: as the client, and as the server after connect().
  void open(const frames::Buffer& options = plain_options());
  void answer(const frames::Buffer& options = plain_options());

  /// The peer's timestamp clock: 1,000 at the start of time, then one tick a millisecond.
  [[nodiscard]] std::uint32_t clock() const;

  /// The headers of what the peer sends. The host's port is learnt from its SYN.
  frames::Envelope envelope;
  std::uint32_t iss = 7'000'000;
  std::uint32_t host_iss = 0;
  std::uint16_t window = 65'535;
  Duration rtt = std::chrono::milliseconds{100};
  engine::WorkerId queue = 0;
  /// Marks a payload that differs from the pattern. Clear it where MPTCP reorders the stream.
  bool checks_payload = true;
  std::vector<Heard> log;

 private:
  friend class Bench;
  void hear(frames::Segment segment);
  [[nodiscard]] std::uint32_t echo_for(const Line& line) const;

  Bench& bench_;
  std::size_t reported_ = 0;
  Duration waited_{};
  bool offered_timestamps_ = false;
  bool heard_timestamps_ = false;
};

class Bench : public Acceptor, public StreamHandler {
 public:
  /// Without addresses, the host gets 192.0.2.1 and 2001:db8::1.
  explicit Bench(const MachineConfig& config = {});

  void listen(const ListenOptions& options = {}) { host.listen(service_port, options, *this); }
  /// Faces the host's first address of its family, at the service's port.
  Peer& add_peer(std::string_view address = "198.51.100.7", std::uint16_t port = 50'000);
  Stream& connect(const Peer& to, const ConnectOptions& options = {}, engine::WorkerId worker = 0);

  /// The stream that was accepted or connected last. Throws if there is none.
  Stream& stream();
  /// Writes that stream's next bytes of the pattern, and returns how many it took.
  std::size_t write(std::size_t count);
  /// Takes every readable byte of that stream.
  std::string read();
  /// The report of the first subflow of worker 0's first connection.
  engine::SubflowReport subflow();
  [[nodiscard]] std::uint64_t count(tcp::Counter counter) const { return host.count(counter); }

  /// Lets the host act at the present time, and gives its frames to the peers.
  void settle();
  /// Goes to the host's next deadline, or to `end` if that is earlier.
  void step(Instant end);
  void pass(Duration duration);
  /// Drops the streams, lets every timer run out, and returns Machine::leftovers().
  std::string wind_up();

  void on_accept(StreamPtr accepted) override;
  void on_ready(Stream& /*stream*/) override { ++notifications; }

  Machine host;
  Instant now = start_of_time;
  std::vector<StreamPtr> streams;
  std::size_t notifications = 0;
  std::size_t unclaimed = 0;  ///< Segments sent to where no peer is.

 private:
  std::deque<Peer> peers_;
  std::size_t written_ = 0;
};

}  // namespace syngate::sim
