// One MPTCP connection (RFC 8684): its keys, its data sequence spaces and its subflows.
//
//   server:  waiting --- the client's key ------------------------> established
//               |`------ a mapping, but no key ---> keyless --- key ---^
//   client:  waiting --- SYN-ACK ---> offering --- DATA_ACK --------^
//               `--- no option, from any stage while one subflow carries all in order ---> plain
//
// "keyless" is section 3.2 of draft-paasch-mptcp-syncookies: the data sequence numbers are
// inferred, and everything works but joins and announcements.
//
// The methods are in session_opening.cpp (handshake, fallback), session_scheduler.cpp (sending)
// and session.cpp (the rest).
#pragma once

#include <memory>
#include <vector>

#include "mptcp/coupled.hpp"
#include "mptcp/data_receiver.hpp"
#include "mptcp/data_sender.hpp"
#include "mptcp/host.hpp"
#include "mptcp/path_manager.hpp"
#include "mptcp/resend_guard.hpp"
#include "mptcp/subflow.hpp"

namespace syngate::mptcp {

enum class Role : bool { client, server };

/// How a fallback is made known to a peer that may not have noticed it (section 3.7).
struct Farewell {
  Position plain_from = -1;   ///< The first byte sent without a mapping; -1 if the peer knows.
  Position acknowledged = 0;  ///< How far the subflow had acknowledged.
  Position released = 0;      ///< How far it did when it last gave up a byte that it held.
  Offset window_edge = 0;     ///< Of the window that the peer had.
  Offset intact = 0;          ///< How far our data had its DATA_ACK.
  wire::Dsn failed_at;
  bool untold = false;    ///< Nothing that we had sent could have made the peer fall back.
  bool heard = false;     ///< The peer sent MP_FAIL or the infinite mapping.
  bool followed = false;  ///< It sent the infinite mapping.
  bool answer_due = false;
};

class Session {
 public:
  /// Becomes the carrier of `first`, which has not sent anything yet.
  Session(tcp::Context& context, tcp::Streams& streams, Host& host, tcp::Tcb& first, Role role,
          const Key& key, const MptcpOptions& options);
  Session(const Session&) = delete;
  Session& operator=(const Session&) = delete;

  // For the engine.
  /// The server's first Tcb has taken this SYN.
  void on_syn(const wire::MpCapable& option);
  [[nodiscard]] bool accepts_join(const Endpoint& local) const;
  void accept_join(tcp::Tcb& tcb, const wire::MpJoinSyn& option);
  /// True for a finished Tcb that must stay for now: it stands in while the client may still
  /// replace its last subflow (break-before-make, section 3.3.3).
  [[nodiscard]] bool keeps(const tcp::Tcb& tcb) const;
  /// A Tcb has finished and is about to go. A client may open another in its place.
  void remove(const tcp::Tcb& tcb);
  void check_addresses();
  /// Frees the sent bytes that have a DATA_ACK and that no subflow may have to send again.
  void free_acknowledged();
  /// Resets every subflow, with MP_FASTCLOSE.
  void abort(StreamError error);
  void on_time();
  [[nodiscard]] Instant deadline() const;
  /// Sends on all subflows, those with the lowest round-trip time first. As Tcb::flush().
  bool flush();
  [[nodiscard]] bool plain() const { return stage_ == Stage::plain; }
  [[nodiscard]] bool negotiated() const { return stage_ != Stage::waiting && !plain(); }
  [[nodiscard]] StreamError error() const { return error_; }
  [[nodiscard]] bool is_backup(const tcp::Tcb& tcb) const;

  // For its subflows and its path manager.
  [[nodiscard]] tcp::Context& context() const { return context_; }
  [[nodiscard]] tcp::Streams& streams() const { return streams_; }
  [[nodiscard]] Host& host() const { return host_; }
  [[nodiscard]] bool is_server() const { return role_ == Role::server; }
  [[nodiscard]] bool checksums() const { return checksums_; }
  [[nodiscard]] bool aborted() const { return error_ != StreamError::none; }
  [[nodiscard]] const Key& local_key() const { return local_key_; }
  [[nodiscard]] const std::optional<Key>& remote_key() const { return remote_key_; }
  DataReceiver& receiver() { return receiver_; }
  DataSender& sender() { return sender_; }
  ResendGuard& resend_guard() { return resend_guard_; }
  Farewell& farewell() { return farewell_; }

  /// MP_CAPABLE with none, one or both keys.
  [[nodiscard]] wire::MpCapable capable_option(int keys) const;
  [[nodiscard]] bool key_goes_on_acks() const {
    return stage_ == Stage::offering && !key_with_data_;
  }
  [[nodiscard]] bool key_goes_with_data() const { return key_with_data_; }
  void on_syn_ack(Subflow& first, const wire::Segment& segment);
  /// Looks for the client's key. False drops the segment.
  bool inspect_opening(Subflow& first, const tcp::Arrival& arrival);
  [[nodiscard]] bool may_fall_back() const { return in_step_; }
  /// The data stream and the first subflow's bytes are no longer the same.
  void forbid_fallback() { in_step_ = false; }
  bool fall_back();
  void on_signals_after_fallback(const wire::MptcpSignals& signals);

  /// The DATA_ACK for a segment that is being sent.
  std::optional<wire::Dsn> data_ack();
  void on_data_ack(wire::Dsn ack, std::int64_t window);
  void on_data();
  void on_data_sent();
  void on_add_address(const wire::AddAddress& option);
  void on_remove_address(std::uint8_t id);
  void on_fastclose(std::uint64_t key);
  void on_joined(Subflow& subflow);
  void on_subflow_fin(Subflow& subflow);
  /// What the scheduler lets this subflow send.
  [[nodiscard]] tcp::Backlog backlog_for(const Subflow& subflow) const;

  /// A client opens no subflow until a DSS option has shown that the path passes them (3.1).
  [[nodiscard]] bool awaits_dss() const { return awaits_dss_; }
  void join(const Address& local, const Endpoint& remote, std::uint8_t remote_id);
  [[nodiscard]] bool has_subflow(const Address& local, const Endpoint& remote) const;
  void drop_subflows_on(const Address& local);

 private:
  enum class Stage : std::uint8_t { waiting, offering, keyless, established, plain };

  // session_opening.cpp
  bool take_key(Subflow& first, const wire::MpCapable& option);
  bool infer_origin(const wire::DssMapping& mapping, const tcp::Arrival& arrival);
  void establish();

  // session.cpp
  Subflow& add_subflow(tcp::Tcb& tcb, Subflow::Stage stage, SubflowEnds ends);
  [[nodiscard]] Subflow& subflow_of(const tcp::Tcb& tcb) const;
  [[nodiscard]] bool manages_paths() const;
  void await_join();
  [[nodiscard]] Instant give_up_at() const;

  // session_scheduler.cpp
  [[nodiscard]] Subflow::Rank best_rank() const;
  [[nodiscard]] bool outrun(const Subflow& subflow, std::int64_t bytes) const;
  [[nodiscard]] bool peer_has_gap() const;
  /// The open subflow on which signals travel, or null.
  [[nodiscard]] Subflow* signal_path() const;
  void update_coupling();
  void prepare_subflows();
  bool relieve_slow_subflows();
  bool send_data_fin();
  void arm_retry();
  void retry();
  void retry_key();

  tcp::Context& context_;
  tcp::Streams& streams_;
  Host& host_;
  Role role_;
  Stage stage_ = Stage::waiting;
  Key local_key_;
  std::optional<Key> remote_key_;
  DataReceiver receiver_;
  DataSender sender_;
  PathManager paths_;
  Coupled coupled_;
  std::vector<std::unique_ptr<Subflow>> subflows_;
  ResendGuard resend_guard_;
  Farewell farewell_;
  Instant retry_at_ = never;
  Instant unanswered_since_ = never;
  Instant rejoin_until_ = never;
  std::uint16_t syn_bytes_ = 0;  ///< Received before any mapping.
  std::uint8_t retries_ = 0;
  StreamError error_ = StreamError::none;
  bool checksums_;
  bool early_reply_;
  bool no_initial_joins_;
  bool peer_takes_initial_joins_ = true;
  bool in_step_ = true;
  bool key_with_data_ = false;
  bool key_repeated_ = false;  ///< Before the first DATA_FIN.
  bool peer_may_be_established_ = false;
  bool awaits_dss_ = false;
  bool keyless_counted_ = false;
  bool data_fin_due_ = false;
};

}  // namespace syngate::mptcp
