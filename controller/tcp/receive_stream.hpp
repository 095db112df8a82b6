// The bytes that have arrived for an application, and the window that it leaves for more.
//
//        read        next          highest        edge
//   ------|-----------|--##----###---|--------------|----
//          readable     out of order
#pragma once

#include "syngate/abi/admission.h"
#include "tcp/context.hpp"
#include "tcp/page_buffer.hpp"
#include "tcp/send_stream.hpp"

namespace syngate::tcp {

/// Each gap costs 16 bytes, so the limit on gaps grows with the pages that the pool counts.
inline std::size_t max_gaps(std::size_t pages) { return 32 + 2 * pages; }

class ReceiveStream {
 public:
  ReceiveStream(Context& context, const SendStream& replies)
      : context_(context), replies_(replies), buffer_(context.pool) {}

  // For the application; see Stream.
  [[nodiscard]] std::size_t peek(std::span<Bytes> pieces) const {
    return buffer_.gather({read_, next_}, pieces);
  }
  std::size_t read(MutableBytes into);
  void consume(std::size_t count);
  [[nodiscard]] std::size_t readable() const { return static_cast<std::size_t>(next_ - read_); }

  // For the protocol.
  [[nodiscard]] Offset next() const { return next_; }
  [[nodiscard]] Offset edge() const { return edge_; }
  [[nodiscard]] bool ended() const { return ended_; }
  [[nodiscard]] std::size_t pages() const { return buffer_.pages(); }
  /// The priority with which bytes at `place` may take a page from the pool.
  [[nodiscard]] Claim claim_for(Offset place) const;
  /// Keeps bytes at or after next(). False if there is no memory for them.
  bool store(Offset place, Bytes bytes, Claim claim);
  /// Everything before `place` has been stored.
  void advance(Offset place) { next_ = std::max(next_, place); }
  void end() { ended_ = true; }
  /// Frees what can no longer become readable.
  void abandon();

  /// The window to advertise now. Its right edge never moves left, and moves right only in
  /// steps worth a segment (RFC 9293 3.8.6.2.2).
  std::int64_t open_window();
  /// Reading has at least doubled the window that the peer knows of.
  [[nodiscard]] bool update_due() const;
  /// Once a round trip, sizes the buffer for what the application took in it.
  void tune(Duration rtt);

 private:
  [[nodiscard]] Offset possible_edge() const;
  [[nodiscard]] std::int64_t first_capacity() const {
    return std::min<std::int64_t>(SG_SYNACK_WINDOW, context_.connection_buffer);
  }

  Context& context_;
  const SendStream& replies_;
  PageBuffer<Offset> buffer_;
  Offset read_;
  Offset next_;
  Offset highest_;
  Offset edge_ = stream_start + first_capacity();
  std::int64_t capacity_ = first_capacity();
  Instant round_start_ = context_.now;
  Offset round_read_;
  bool ended_ = false;
};

}  // namespace syngate::tcp
