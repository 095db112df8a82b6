// One connection: two buffers, carried by one leg or by an MPTCP session's several.
//
//   opening -- the first handshake succeeds --> connected -- an error, or no leg left --> ended
//      `------------------------- an error ---> failed
//
// It lives until its application has dropped the stream and its last leg has closed.
#pragma once

#include "engine/connection_stream.hpp"
#include "engine/leg_set.hpp"
#include "engine/orphan_timer.hpp"
#include "engine/resources.hpp"
#include "engine/source_shares.hpp"
#include "mptcp/session.hpp"

namespace syngate::engine {

class ConnectionTable;

inline constexpr Duration join_timeout = std::chrono::seconds(15);

class Connection final : public Agenda::Entry,
                         public ListHook<ConnectionTable>,
                         public Recycled<Connection>,
                         private mptcp::PathProvider {
 public:
  Connection(Resources& resources, ServiceId service, const StreamOptions& options,
             const Flow& flow, FlowRole role);
  ~Connection() override;

  // Setting up.
  /// The flow must be adopted. `arrived_by` is as for Leg.
  Leg& add_leg(const Flow& flow, wire::Seq iss, Duration handshake_timeout,
               const wire::Segment* first);
  /// Starts an active open, or fails the stream.
  void connect(const ConnectOptions& options);
  /// For a server, the key's token must be claimed. It is released when the connection ends.
  mptcp::MptcpSession& start_mptcp(const mptcp::SessionKey& key, const MptcpOptions& options);
  void mark_stateless() { stateless_ = true; }
  void set_charge(Charge charge) { charge_ = charge; }

  // Events. Each gets the connection a turn.
  void wake() { resources_.agenda.wake(*this); }
  /// A leg has taken a segment or an error. It may be gone afterwards.
  void after_input(Leg& leg);
  void on_time();
  void set_keepalive(std::chrono::seconds idle);
  void abort(StreamError error);

  /// Tells the application, sends, and lets finished legs go. Empty if nothing is left of it.
  std::optional<Wait> take_turn();
  [[nodiscard]] Instant deadline() const;

  ConnectionStream& stream() { return stream_; }
  [[nodiscard]] const LegSet& legs() const { return legs_; }
  [[nodiscard]] mptcp::MptcpSession* session() const { return session_.get(); }
  [[nodiscard]] bool multipath() const { return session_ && !session_->fallen_back(); }
  [[nodiscard]] ServiceId service() const { return service_; }
  [[nodiscard]] FlowRole role() const { return role_; }
  [[nodiscard]] const Address& peer() const { return flow_.remote.address; }
  [[nodiscard]] Charge charge() const { return charge_; }
  [[nodiscard]] Instant made_at() const { return made_at_; }
  /// Stays true after the end.
  [[nodiscard]] bool connected() const {
    return state_ == State::connected || state_ == State::ended;
  }
  [[nodiscard]] bool ended() const { return state_ >= State::ended; }
  [[nodiscard]] StreamError error() const { return error_; }
  /// Where the peer's urgent data ends. MPTCP has none.
  [[nodiscard]] tcp::Offset urgent_end() const {
    return multipath() ? tcp::stream_start : streams_.urgent_in;
  }
  /// A client opened it, and neither side has sent a byte or a FIN.
  [[nodiscard]] bool silent() const;
  [[nodiscard]] StreamFacts facts() const;
  [[nodiscard]] ConnectionReport report() const;

 private:
  enum class State : std::uint8_t { opening, connected, ended, failed };

  // mptcp::PathProvider
  tcp::Tcb* open_subflow(const Address& local, const Endpoint& remote) override;
  std::optional<Address> source_for(const Address& remote) override {
    return resources_.environment.network.source_for(remote);
  }
  bool withdrawn(const Address& local) override { return resources_.addresses.withdrawn(local); }
  std::uint64_t random() override { return resources_.secrets.random(); }

  /// Null if no port is free.
  tcp::Tcb* add_active_leg(const Address& local, const Endpoint& remote, Duration timeout);
  void on_first_handshake_end(const tcp::Tcb& tcb);
  void offer_to_acceptor();
  void serve_application();
  void drop_finished_legs();
  void drop_leg(std::size_t index);
  void end(StreamError error);

  Resources& resources_;
  tcp::Streams streams_;
  tcp::Carrier plain_carrier_{streams_};
  LegSet legs_;
  std::unique_ptr<mptcp::MptcpSession> session_;
  ConnectionStream stream_;
  OrphanTimer orphan_timer_;
  TimeoutGrant timeout_grant_;
  Flow flow_;
  Instant made_at_;
  std::chrono::duration<std::int32_t> keepalive_;
  ServiceId service_;
  std::uint16_t mss_;
  wire::Marks marks_;
  Congestion congestion_;
  FlowRole role_;
  State state_ = State::opening;
  StreamError error_ = StreamError::none;
  Charge charge_ = Charge::none;
  bool stateless_ : 1 = false;
  bool fastopen_ : 1 = false;
  bool uses_cookie_cache_ = false;
};

}  // namespace syngate::engine
