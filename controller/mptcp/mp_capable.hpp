// The MP_CAPABLE exchange of a connection's first subflow (RFC 8684 3.1), and the keys that it
// gives. It also serves a server that kept no state (draft-paasch-mptcp-syncookies section 3).
//
//   server:  waiting --- the client's key ---------------------------> established
//               `------- a mapping, but no key ---> keyless --- key ---^
//   client:  waiting --- SYN-ACK ---> offering --- DATA_ACK -----------^
//
//   from any state --- fallback ---> abandoned
//
// "keyless" is section 3.2 of the draft: the data sequence numbers are inferred, and everything
// works but joins and announcements.
#pragma once

#include <optional>

#include "mptcp/data_receiver.hpp"
#include "mptcp/keys.hpp"
#include "syngate/options.hpp"
#include "tcp/tcb.hpp"

namespace syngate::mptcp {

enum class Role : bool { client, server };

/// Bytes that a subflow's two SYNs carried. Mappings do not count them (RFC 8684 B.2).
struct SynData {
  std::uint16_t sent = 0;
  std::uint16_t received = 0;

  /// Where the bytes that need a mapping begin.
  [[nodiscard]] tcp::Position first_sent() const { return tcp::first_position + sent; }
  [[nodiscard]] tcp::Position first_received() const { return tcp::first_position + received; }
};

class CapableHandshake {
 public:
  enum class State : std::uint8_t { waiting, offering, keyless, established, abandoned };
  /// What a segment on the first subflow means to a server.
  enum class Verdict : std::uint8_t {
    accept,
    drop,
    established,  ///< It brought the client's key.
    not_mptcp,    ///< The client has fallen back, or the path strips the options.
    unmapped,     ///< Its data is next, but its mapping does not show where the stream begins.
    wrong_key,    ///< The key contradicts the data sequence numbers that were inferred.
  };

  CapableHandshake(tcp::Context& context, const tcp::Streams& streams, DataReceiver& receiver,
                   Role role, const SessionKey& key, const MptcpOptions& options);

  // Input.
  /// The server's first Tcb has taken a SYN with this option.
  void on_syn(const wire::MpCapable& option);
  /// False if the server does not speak MPTCP.
  bool on_syn_ack(const wire::Segment& segment);
  /// Looks for the client's key.
  Verdict inspect(const tcp::Arrival& arrival, tcp::Tcb& first);
  /// Both are true if they show for the first time that the server has the client's key.
  bool on_data_ack();
  bool on_signed_announcement();
  void on_data_received();
  void abandon() { state_ = State::abandoned; }

  // Output.
  /// The option with none, one or both keys.
  [[nodiscard]] wire::MpCapable option(int keys) const;
  /// An offering client repeats its key on bare ACKs, until its first data carries it.
  [[nodiscard]] bool key_goes_on_acks() const {
    return state_ == State::offering && key_carrier_ != KeyCarrier::data;
  }
  [[nodiscard]] bool key_goes_with_data() const { return key_carrier_ == KeyCarrier::data; }
  void on_data_sent() {
    if (state_ == State::offering) key_carrier_ = KeyCarrier::data;
  }
  /// True once, if the key should be repeated before the first DATA_FIN.
  bool take_key_repeat();

  [[nodiscard]] State state() const { return state_; }
  [[nodiscard]] bool is_server() const { return role_ == Role::server; }
  [[nodiscard]] bool checksums() const { return checksums_; }
  [[nodiscard]] SynData syn_data() const { return syn_data_; }
  [[nodiscard]] const SessionKey& local_key() const { return local_key_; }
  [[nodiscard]] bool has_remote_key() const { return remote_key_.has_value(); }
  [[nodiscard]] const SessionKey& remote_key() const {
    SYNGATE_CHECK(has_remote_key());
    return *remote_key_;
  }
  /// The peer takes joins on the first subflow's address and port.
  [[nodiscard]] bool peer_takes_initial_joins() const { return peer_takes_initial_joins_; }
  /// A client opens no subflow until a DSS option has shown that the path passes them (3.1).
  [[nodiscard]] bool awaits_dss() const { return awaits_dss_; }

 private:
  enum class KeyCarrier : std::uint8_t { acks, acks_repeated, data };

  Verdict take_key(const wire::MpCapable& option, tcp::Tcb& first);
  Verdict infer_origin(const wire::DssMapping& mapping, const tcp::Arrival& arrival);

  tcp::Context& context_;
  const tcp::Streams& streams_;
  DataReceiver& receiver_;
  SessionKey local_key_;
  std::optional<SessionKey> remote_key_;
  SynData syn_data_;
  Role role_;
  State state_ = State::waiting;
  KeyCarrier key_carrier_ = KeyCarrier::acks;
  bool checksums_;
  bool takes_initial_joins_;
  bool peer_takes_initial_joins_ = true;
  bool awaits_dss_ = false;
  bool keyless_counted_ = false;
};

}  // namespace syngate::mptcp
