// One MPTCP connection (RFC 8684).
//
// It passes the engine's calls and its subflows' events to the mechanisms that own the state:
// CapableHandshake, DataSender, DataReceiver, Scheduler, DataRto, PathManager and Fallback.
#pragma once

#include "mptcp/data_rto.hpp"
#include "mptcp/path_manager.hpp"
#include "mptcp/scheduler.hpp"

namespace syngate::mptcp {

class MptcpSession final : private SubflowEvents, private PathManager::Owner {
 public:
  /// Becomes the carrier of `first`, which has not sent anything yet.
  MptcpSession(tcp::Context& context, tcp::Streams& streams, PathProvider& provider,
               tcp::Tcb& first, Role role, const SessionKey& key, const MptcpOptions& options);
  MptcpSession(const MptcpSession&) = delete;
  MptcpSession& operator=(const MptcpSession&) = delete;

  /// The server's first Tcb has taken this SYN.
  void on_syn(const wire::MpCapable& option);
  [[nodiscard]] bool accepts_join(const Endpoint& local) const;
  void accept_join(tcp::Tcb& tcb, const wire::MpJoinSyn& option);
  /// True for a finished Tcb that must stay for now, because the client may still replace its last
  /// subflow (break-before-make, section 3.3.3).
  [[nodiscard]] bool keeps(const tcp::Tcb& tcb) const;
  /// A Tcb has finished and is about to be destroyed. A client may open another in its place.
  void remove(const tcp::Tcb& tcb);
  void check_addresses();
  /// Frees the sent bytes that have a DATA_ACK and that no subflow may have to retransmit.
  void free_acknowledged();
  /// Resets every subflow, with MP_FASTCLOSE.
  void abort(StreamError error);
  void on_time();
  [[nodiscard]] Instant deadline() const;
  /// Sends on all subflows. As Tcb::flush().
  bool flush();

  [[nodiscard]] bool fallen_back() const { return fallback_.done(); }
  [[nodiscard]] const CapableHandshake& capable() const { return capable_; }
  /// Why the whole connection was aborted, if it was.
  [[nodiscard]] StreamError error() const { return error_; }
  [[nodiscard]] bool is_backup(const tcp::Tcb& tcb) const {
    return scheduler_.subflow_of(tcb).backup();
  }

 private:
  // SubflowEvents
  void on_initial_syn_ack(Subflow& first, const wire::Segment& segment) override;
  bool on_initial_segment(Subflow& first, const tcp::Arrival& arrival) override;
  void on_joined(Subflow& subflow) override;
  void on_signals(const wire::MptcpSignals& signals, std::int64_t window) override;
  void on_fastclose(std::uint64_t key) override;
  void on_data_received() override { capable_.on_data_received(); }
  void on_data_sent() override;
  void on_fin(Subflow& subflow) override;
  bool fall_back() override;
  [[nodiscard]] tcp::Backlog backlog_for(const Subflow& subflow) const override;

  // PathManager::Owner
  void join(const Address& local, const Endpoint& remote, std::uint8_t remote_id) override;
  [[nodiscard]] bool has_subflow(const Address& local, const Endpoint& remote) const override;
  void drop_subflows_on(const Address& local) override;

  [[nodiscard]] const Scheduler::Subflows& subflows() const { return scheduler_.subflows(); }
  [[nodiscard]] bool aborted() const { return error_ != StreamError::none; }
  [[nodiscard]] bool manages_paths() const;
  [[nodiscard]] Instant give_up_at() const;
  void add_subflow(tcp::Tcb& tcb, SubflowEnds ends, std::optional<std::uint32_t> remote_nonce);
  void on_data_ack(wire::Dsn ack, std::int64_t window);
  void on_add_address(const wire::AddAddress& option);
  bool send_data_fin();
  void arm_rto();
  void on_rto();

  PathProvider& provider_;
  DataReceiver receiver_;
  DataSender sender_;
  CapableHandshake capable_;
  DataLevel data_;
  Fallback fallback_;
  Scheduler scheduler_;
  PathManager paths_;
  DataRto rto_;
  Instant rejoin_until_ = never;
  StreamError error_ = StreamError::none;
  bool early_reply_;
};

}  // namespace syngate::mptcp
