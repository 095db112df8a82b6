// What the TCP and MPTCP targets share: a host whose application, clock and device the input
// drives, and segments whose numbers lie near those that the host expects.
#pragma once

#include "sim/bench.hpp"
#include "targets.hpp"

namespace syngate::fuzz {

class Exchange : public sim::Bench {
 public:
  /// Takes steps until the input ends, and then checks that the host holds nothing.
  void run();

 protected:
  explicit Exchange(Choices& source);

  /// Sends the host something.
  virtual void send() = 0;
  /// Whether all that was sent so far agrees on what the stream's bytes are.
  [[nodiscard]] virtual bool consistent() = 0;
  virtual void check(const sim::Heard& heard) = 0;

  void check_heard();
  StreamOptions random_options();
  frames::Buffer random_syn_options();
  /// The next sequence number that the host expects from `peer`, and the end of what it has sent.
  static std::int64_t expected(const sim::Peer& peer);
  static std::int64_t received(const sim::Peer& peer);
  /// With the ACK flag, and random other flags, window and SACK blocks.
  sim::Line random_line(const sim::Peer& peer, sim::Range data);
  /// Leaves out `options` if they do not fit.
  frames::Segment segment_of(sim::Peer& peer, const sim::Line& line, const frames::Buffer& options);
  sim::Peer& add_flow(std::string_view address, std::uint16_t port);
  sim::Peer& random_flow();
  [[nodiscard]] bool has_stream() const { return !streams.empty() && streams.front(); }

  Choices& choices;
  std::vector<sim::Peer*> flows;

 private:
  void on_accept(StreamPtr accepted) override;
  void use_stream();
  void read_some();
  void change_host();
  void send_icmp();

  std::size_t read_ = 0;
  std::map<const sim::Peer*, std::size_t> checked_;
};

}  // namespace syngate::fuzz
