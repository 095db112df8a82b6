// The scripted peer's half of an MPTCP connection. It shares no code with the product.
//
// A heard segment is its TCP line (sim/notation.hpp) followed by its MPTCP options:
//
//   . 1:101 ack 1 dack 51 map 1@1+100     DATA_ACK 51; data bytes from 1 at subflow byte 1
//   . 1 ack 1 keys                        MP_CAPABLE with both keys, which are right
//
// Data sequence numbers count from each side's initial one, so the first byte is 1.
#pragma once

#include <map>
#include <string>

#include "sim/fixture.hpp"

namespace syngate::sim {

class MultipathPeer {
 public:
  static constexpr std::uint32_t nonce = 0x0badcafe;

  // Options to send.
  /// MSS, SACK and scale that leave 1,000 bytes of data beside a DSS option, and `mptcp`.
  static Buffer syn_with(const Buffer& mptcp);
  [[nodiscard]] Buffer offer() const;
  [[nodiscard]] Buffer answer(std::uint8_t more_flags = 0) const;
  [[nodiscard]] Buffer keys() const;
  [[nodiscard]] Buffer keys(std::uint16_t length) const;
  [[nodiscard]] Buffer dack(std::int64_t ack) const;
  /// The checksum is that of the pattern's bytes at this place in the data stream.
  [[nodiscard]] Buffer map(std::int64_t data, std::uint32_t subflow, std::uint16_t length,
                           bool fin = false) const;
  [[nodiscard]] Buffer data_fin(std::int64_t data) const { return map(data, 0, 1, true); }
  [[nodiscard]] Buffer join_syn(std::uint8_t id, bool backup = false) const;
  [[nodiscard]] Buffer join_syn_ack(std::uint8_t id) const;
  [[nodiscard]] Buffer join_ack() const;
  [[nodiscard]] Buffer announce(std::uint8_t id, std::string_view address) const;
  static Buffer echo(std::uint8_t id, std::string_view address);
  static Buffer withdraw(std::uint8_t id) { return option::raw(30, {0x40, id}); }
  static Buffer priority(bool backup);
  [[nodiscard]] Buffer fail(std::int64_t data) const;
  [[nodiscard]] Buffer fastclose() const;

  // As Peer's, with the options spelled out.
  std::string send(Peer& on, std::string_view line, const Buffer& options = {});
  std::string send(Peer& on, const frames::Segment& segment);
  /// Sends the line with the pattern's bytes from `data` on, and their mapping.
  std::string send_data(Peer& on, std::string_view line, std::int64_t data);
  std::string heard(Peer& on);
  std::string wait(Peer& on, Duration duration);
  std::string next(Peer& on);

  // Whole handshakes.
  void open(Peer& on);
  void join(Peer& on, std::uint8_t id, bool backup = false);
  void accept(Peer& on, std::uint8_t more_flags = 0);

  std::uint64_t key = 0x0123456789abcdef;
  std::uint64_t host_key = 0;
  bool checksums = false;
  bool wide = true;
  /// Pattern bytes that a SYN carried, and that data sequence numbers therefore skip.
  std::size_t syn_bytes = 0;

 private:
  [[nodiscard]] std::uint8_t flags() const { return checksums ? 0x81 : 0x01; }
  [[nodiscard]] Buffer checksum(std::int64_t data, std::uint32_t subflow, std::uint16_t length,
                                bool fin) const;
  std::string describe(const Buffer& body, const Heard& segment);
  std::string describe_capable(const Buffer& body, const Heard& segment);
  std::string describe_join(const Buffer& body);
  [[nodiscard]] std::string describe_dss(const Buffer& body, const Heard& segment) const;
  [[nodiscard]] std::string describe_address(const Buffer& body) const;

  std::uint32_t host_nonce_ = 0;
  std::map<const Peer*, std::size_t> reported_;
};

/// A listening MPTCP server, with a client that has two addresses.
class MultipathScript : public Scripted {
 protected:
  explicit MultipathScript(const MachineConfig& config = {}) : Scripted(config) {
    options.mptcp.enabled = true;
    listen(options);
    peer.checks_payload = second.checks_payload = false;  // A mapping's bytes are checked instead.
  }

  ListenOptions options;
  MultipathPeer mp;
  Peer& second = add_peer("203.0.113.9");
};

}  // namespace syngate::sim
