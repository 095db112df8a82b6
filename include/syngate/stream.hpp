// One TCP or MPTCP connection, as an application sees it.
//
// Nothing here blocks. A stream belongs to one worker and is used on that worker's thread only.
#pragma once

#include <cstddef>
#include <cstdint>
#include <memory>
#include <optional>
#include <span>
#include <string_view>

#include "syngate/address.hpp"
#include "syngate/options.hpp"

namespace syngate {

using Bytes = std::span<const std::uint8_t>;
using MutableBytes = std::span<std::uint8_t>;

/// Why a stream was cut.
enum class StreamError : std::uint8_t {
  none,
  refused,      ///< The peer answered the SYN with a reset.
  unreachable,  ///< No route, no neighbour, or ICMP errors during the handshake.
  reset,        ///< The peer reset the connection.
  timed_out,    ///< The handshake, the user timeout or the keep-alives ran out.
  protocol,     ///< The peer broke the protocol in a way that leaves no safe way on.
  exhausted,    ///< A table, the buffer memory or the source ports were used up.
  aborted,      ///< This host ended it, as at shutdown.
};

std::string_view to_string(StreamError error);

/// How a connection was made, and its timeouts now.
struct StreamFacts {
  Flow flow;               ///< Of the first subflow.
  bool fastopen = false;   ///< Data in the SYN was accepted.
  bool mptcp = false;      ///< False again after a fallback.
  bool stateless = false;  ///< Opened by a SYN cookie.
  bool uto = false;        ///< The User Timeout Option is enabled on this side.
  unsigned subflows = 0;
  Duration user_timeout{};
  std::optional<std::chrono::seconds> peer_timeout;  ///< REMOTE_UTO, also when not adopted.
  Duration rtt{};
  /// Trouble that the stream may outlast, until the peer next acknowledges something new:
  /// `unreachable` after an ICMP error, `timed_out` after three timeouts in a row.
  StreamError soft_error = StreamError::none;
  std::uint64_t urgent = 0;  ///< Bytes still to be read up to the end of the peer's urgent data.
};

class Stream;

/// Hears about a stream. Calls come from the worker's loop, never from within a Stream call.
class StreamHandler {
 public:
  virtual ~StreamHandler() = default;

  /// Something changed: the handshake ended, bytes or the end arrived, a short write has room
  /// again, everything was delivered, the peer's timeout changed, more data became urgent, a soft
  /// error came or went, or the stream failed. Not repeated until the next change.
  /// The handler may drop the stream, and destroy itself, from here.
  virtual void on_ready(Stream& stream) = 0;
};

class Stream {
 public:
  Stream(const Stream&) = delete;
  Stream& operator=(const Stream&) = delete;

  /// Sets who is told of changes, and schedules a first call.
  virtual void watch(StreamHandler& handler) = 0;

  /// Fills `pieces` with views of the received bytes, in order, and returns how many it used.
  /// The views stay valid until their bytes are consumed, also after a failure.
  virtual std::size_t peek(std::span<Bytes> pieces) const = 0;
  virtual void consume(std::size_t count) = 0;
  [[nodiscard]] virtual std::size_t readable() const = 0;
  /// Copies and consumes; returns the count.
  virtual std::size_t read(MutableBytes into) = 0;
  /// The peer ended its stream in order, and every byte of it was consumed.
  [[nodiscard]] virtual bool at_end() const = 0;

  /// Queues what fits and returns that count. Allowed before the handshake ends.
  virtual std::size_t write(Bytes data) = 0;
  /// Fills `pieces` with room for up to `most` bytes and returns how many it used; 0 when full.
  /// The room stays valid until commit(), also after a failure.
  virtual std::size_t prepare(std::span<MutableBytes> pieces, std::size_t most) = 0;
  /// Queues the first `count` prepared bytes, which may be 0, and gives the rest back.
  virtual void commit(std::size_t count) = 0;
  /// Ends the outgoing stream after the queued bytes. Reading goes on.
  virtual void shutdown() = 0;
  /// Resets the connection now.
  virtual void abort() = 0;

  [[nodiscard]] virtual bool connected() const = 0;  ///< The handshake has ended.
  /// Queued bytes that the peer has not acknowledged.
  [[nodiscard]] virtual std::size_t unacknowledged() const = 0;
  /// shutdown() was called, and the peer acknowledged every byte and the end.
  [[nodiscard]] virtual bool delivered() const = 0;
  /// Bytes that arrived before a failure stay readable.
  [[nodiscard]] virtual StreamError error() const = 0;
  [[nodiscard]] virtual StreamFacts facts() const = 0;

  /// Replaces the User Timeout Option policy for this connection; none turns the option off.
  virtual void set_uto(std::optional<UtoPolicy> policy) = 0;
  /// Fixes the user timeout, which clears CHANGEABLE (RFC 5482 section 3).
  virtual void set_user_timeout(Duration timeout) = 0;

  /// Replaces StreamOptions::keepalive for this connection.
  virtual void set_keepalive(std::chrono::seconds /*idle*/) {}
  /// Tells the peer that everything written so far is urgent (RFC 9293 3.8.5). False where that
  /// cannot be said, as on MPTCP.
  virtual bool mark_urgent() { return false; }

  struct Release {
    void operator()(Stream* stream) const { stream->release(); }
  };

 protected:
  Stream() = default;
  ~Stream() = default;
  virtual void release() = 0;
};

/// Owns a stream. Dropping it after shutdown() lets the queued bytes drain, and discards what
/// still arrives. Dropping it without shutdown() resets the connection, so that a cut stream
/// never looks complete. It must be dropped before its worker ends.
using StreamPtr = std::unique_ptr<Stream, Stream::Release>;

/// Takes a listener's new connections: after the handshake, or with a Fast Open SYN.
class Acceptor {
 public:
  virtual ~Acceptor() = default;
  virtual void on_accept(StreamPtr stream) = 0;
};

}  // namespace syngate
