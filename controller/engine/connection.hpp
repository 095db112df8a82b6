// One connection: the application's Stream over one leg, or over an MPTCP session's several.
//
// It lives until the application has dropped it and its last leg has closed.
// The Stream methods are in connection_stream.cpp, and the rest in connection.cpp.
#pragma once

#include <boost/container/small_vector.hpp>
#include <boost/intrusive/list.hpp>
#include <boost/intrusive/set.hpp>
#include <memory>

#include "engine/engine.hpp"
#include "engine/leg.hpp"
#include "mptcp/session.hpp"

namespace syngate::engine {

class Core;

inline wire::Marks marks_of(const StreamOptions& options) {
  return {options.hop_limit, options.dscp};
}

class Connection final : public Stream, public Recycled<Connection>, private mptcp::Host {
 public:
  using ListHook = boost::intrusive::list_member_hook<
      boost::intrusive::link_mode<boost::intrusive::auto_unlink>>;
  using TimerHook =
      boost::intrusive::set_member_hook<boost::intrusive::link_mode<boost::intrusive::auto_unlink>,
                                        boost::intrusive::optimize_size<true>>;

  /// What must happen before a turn can do more.
  enum class Wait : std::uint8_t { event, turn, network, memory, nothing_left };

  Connection(Core& core, ServiceId service, const StreamOptions& options, const Flow& flow,
             FlowRole role);
  ~Connection() override;

  // Setting up.
  /// The flow must be adopted. `arrived_by` is as for Leg.
  Leg& add_leg(const Flow& flow, wire::Seq iss, Duration handshake_timeout,
               const wire::LinkHeader* arrived_by);
  /// Starts an active open, or fails the stream.
  void connect(const ConnectOptions& options);
  /// For a server, the key's token must be claimed.
  mptcp::Session& start_mptcp(const mptcp::Key& key, const MptcpOptions& options);
  void mark_stateless() { stateless_ = true; }

  // Events.
  /// A leg has taken a segment or an error. It may be gone afterwards.
  void after_input(Leg& leg);
  void on_time();
  void on_addresses_changed();
  void follow_policy(const std::optional<UtoPolicy>& policy);
  void fail(StreamError error);
  /// Tells the application, sends, and lets finished legs go.
  Wait take_turn();
  [[nodiscard]] Instant deadline() const;

  [[nodiscard]] ServiceId service() const { return service_; }
  [[nodiscard]] bool accepted() const { return holder_ != Holder::listener; }
  [[nodiscard]] mptcp::Session* session() const { return session_.get(); }
  [[nodiscard]] bool alive() const { return !legs_.empty(); }
  [[nodiscard]] Instant made_at() const { return made_at_; }
  /// A client opened it, and neither side has sent a byte or its end.
  [[nodiscard]] bool silent() const;
  [[nodiscard]] ConnectionReport report() const;

  void watch(StreamHandler& handler) override;
  [[nodiscard]] std::size_t peek(std::span<Bytes> pieces) const override;
  void consume(std::size_t count) override;
  [[nodiscard]] std::size_t readable() const override;
  std::size_t read(MutableBytes into) override;
  [[nodiscard]] bool at_end() const override;
  std::size_t write(Bytes data) override;
  std::size_t prepare(std::span<MutableBytes> pieces, std::size_t most) override;
  void commit(std::size_t count) override;
  void shutdown() override;
  void abort() override;
  [[nodiscard]] bool connected() const override { return connected_; }
  [[nodiscard]] std::size_t unacknowledged() const override;
  [[nodiscard]] bool delivered() const override;
  [[nodiscard]] StreamError error() const override { return error_; }
  [[nodiscard]] StreamFacts facts() const override;
  void set_uto(std::optional<UtoPolicy> policy) override;
  void set_user_timeout(Duration timeout) override;
  void set_keepalive(std::chrono::seconds idle) override;
  bool mark_urgent() override;

  // The core's bookkeeping.
  ListHook all_hook;
  ListHook queue_hook;  ///< In the ready queue, or in one of those that wait.
  TimerHook timer_hook;
  Instant timer_at = never;
  bool is_ready = false;

 private:
  enum class Holder : std::uint8_t { listener, application, nobody };

  /// What the application was last told.
  struct Seen {
    tcp::Offset received = 0;
    tcp::Offset urgent = 0;
    bool ended = false;
    bool connected = false;
    bool delivered = false;
    bool drained = true;
    bool failed = false;
    StreamError soft_error = StreamError::none;
    std::optional<std::chrono::seconds> peer_timeout;
    friend bool operator==(const Seen&, const Seen&) = default;
  };

  void release() override;
  tcp::Tcb* open_subflow(const Address& local, const Endpoint& remote) override;
  std::optional<Address> source_for(const Address& remote) override;
  bool withdrawn(const Address& local) override;
  std::uint64_t random() override;

  [[nodiscard]] bool multipath() const { return session_ && !session_->plain(); }
  [[nodiscard]] tcp::Offset urgent_until() const { return multipath() ? 0 : streams_.urgent_in; }
  [[nodiscard]] StreamError soft_error() const;
  /// Null if no port is free.
  tcp::Tcb* add_active_leg(const Address& local, const Endpoint& remote, Duration timeout);
  [[nodiscard]] Seen current() const;
  void on_first_handshake_end(const tcp::Tcb& tcb);
  void review_user_timeout();
  void size_buffers();
  void hand_to_listener();
  void tell_application();
  void after_read();
  bool flush();
  void drop_finished_legs();
  void drop_leg(std::size_t index);
  void conclude(StreamError error);

  Core& core_;
  tcp::Streams streams_;
  tcp::Carrier plain_carrier_{streams_};
  boost::container::small_vector<std::unique_ptr<Leg>, 1> legs_;
  std::unique_ptr<mptcp::Session> session_;
  StreamHandler* handler_ = nullptr;
  Flow flow_;
  Instant made_at_;
  Instant orphan_until_ = never;
  tcp::Offset orphan_acked_ = 0;
  Seen seen_;
  std::chrono::duration<std::int32_t> keepalive_;
  std::chrono::duration<std::int32_t> extension_reviewed_{};
  Duration last_rtt_{};
  ServiceId service_;
  wire::Marks marks_;
  Congestion congestion_;
  FlowRole role_;
  Holder holder_;
  StreamError error_ = StreamError::none;
  bool connected_ = false;
  bool handshake_reviewed_ = false;
  bool stateless_ = false;
  bool fastopen_ = false;
  bool uses_cookie_cache_ = false;
  bool holds_token_ = false;
  bool holds_long_timeout_ = false;
  bool own_policy_ = false;
  bool writer_waits_ = false;
  bool call_due_ = false;
  bool concluded_ = false;
};

}  // namespace syngate::engine
