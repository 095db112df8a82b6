// A connection as its application uses it. A call only notes what to do, and the connection's next
// turn does it.
//
//   queued --- the acceptor takes it ---> held --- the application drops it ---> orphaned
//
// An outgoing connection begins as `held`.
#pragma once

#include "engine/environment.hpp"
#include "tcp/carrier.hpp"

namespace syngate::engine {

class Connection;

class ConnectionStream final : public Stream {
 public:
  ConnectionStream(Connection& connection, tcp::Streams& streams, FlowRole role)
      : connection_(connection),
        streams_(streams),
        state_(role == FlowRole::active ? State::held : State::queued) {}

  // For the engine.
  [[nodiscard]] bool accepted() const { return state_ != State::queued; }
  [[nodiscard]] bool held() const { return state_ == State::held; }
  [[nodiscard]] bool orphaned() const { return state_ == State::orphaned; }
  void hand_to(Acceptor& acceptor);
  /// Calls the handler if anything has changed since its last call.
  void notify(const tcp::PagePool& pool);
  /// The handler must be called again, although the turn has called it.
  [[nodiscard]] bool has_news() const;
  /// A writer is held up by the pool, and not by its own queue.
  [[nodiscard]] bool waits_for_memory() const { return writer_waits_ && streams_.out.has_room(); }
  void prefetch_handler() const { __builtin_prefetch(handler_); }
  /// Does nothing once the application has set a policy of its own.
  void follow_service_policy(const std::optional<UtoPolicy>& policy);

  void watch(StreamHandler& handler) override;
  [[nodiscard]] std::size_t peek(std::span<Bytes> pieces) const override;
  void consume(std::size_t count) override;
  [[nodiscard]] std::size_t readable() const override { return streams_.in.readable(); }
  std::size_t read(MutableBytes into) override;
  [[nodiscard]] bool at_end() const override { return streams_.in.ended() && readable() == 0; }
  std::size_t write(Bytes data) override;
  std::size_t prepare(std::span<MutableBytes> pieces, std::size_t most) override;
  void commit(std::size_t count) override;
  void shutdown() override;
  void abort() override;
  [[nodiscard]] bool connected() const override;
  [[nodiscard]] std::size_t unacknowledged() const override;
  [[nodiscard]] bool delivered() const override { return streams_.out.delivered(); }
  [[nodiscard]] StreamError error() const override;
  [[nodiscard]] StreamFacts facts() const override;
  void set_uto(std::optional<UtoPolicy> policy) override;
  void set_user_timeout(Duration timeout) override;
  void set_keepalive(std::chrono::seconds idle) override;
  bool mark_urgent() override;

 private:
  enum class State : std::uint8_t { queued, held, orphaned };

  /// What the handler was last told.
  struct Seen {
    tcp::Offset received;
    tcp::Offset urgent;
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
  void after_read();
  [[nodiscard]] bool writable() const;

  Connection& connection_;
  tcp::Streams& streams_;
  StreamHandler* handler_ = nullptr;
  Seen seen_;
  State state_;
  bool own_policy_ = false;
  bool writer_waits_ = false;
  bool call_due_ = false;
};

}  // namespace syngate::engine
