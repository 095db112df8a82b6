// The bytes that an application has written and the peer has not yet acknowledged.
//
//        kept      acked      sent        end
//   ------|----------|---------|-----------|---- prepared
//           only an MPTCP subflow still needs these
#pragma once

#include "tcp/context.hpp"
#include "tcp/page_buffer.hpp"

namespace syngate::tcp {

class SendStream {
 public:
  explicit SendStream(Context& context) : context_(context), buffer_(context.pool) {}

  // For the application; see Stream.
  std::size_t write(Bytes data);
  std::size_t prepare(std::span<MutableBytes> pieces, std::size_t most);
  void commit(std::size_t count);
  void close() { closed_ = true; }
  /// A third of the queue is free, which makes a waiting writer's wake-up worthwhile.
  [[nodiscard]] bool has_room() const { return 3 * room() >= capacity_; }
  [[nodiscard]] Claim next_claim() const;

  // For the protocol.
  [[nodiscard]] Offset acked() const { return acked_; }
  [[nodiscard]] Offset sent() const { return sent_; }
  [[nodiscard]] Offset end() const { return end_; }
  [[nodiscard]] bool closed() const { return closed_; }
  [[nodiscard]] bool delivered() const { return delivered_; }
  /// The peer's window has room for all that is queued, and for a reply.
  [[nodiscard]] bool peer_reads() const { return open_until_ - end_ >= 2 * page_size; }
  [[nodiscard]] const PageBuffer<Offset>& bytes() const { return buffer_; }
  /// Nothing has been written yet.
  [[nodiscard]] bool untouched() const { return end_ == stream_start; }
  void mark_sent(std::int64_t count) {
    SYNGATE_CHECK(count <= end_ - sent_);
    sent_ += count;
  }
  /// Frees the bytes that are acknowledged and that lie before `still_needed`.
  void acknowledge(Offset acked, Offset still_needed);
  void mark_delivered() { delivered_ = true; }
  /// Sizes the queue for a path that takes `in_flight` bytes in a round trip.
  void fit(std::int64_t in_flight, std::int64_t peer_window);
  /// Frees everything but prepared room, and takes no more bytes.
  void abandon();

 private:
  [[nodiscard]] std::int64_t room() const {
    return std::max<std::int64_t>(capacity_ - (end_ - kept_), 0);
  }
  /// The pool's reserve is only for bytes that can be sent at once, so that it is soon refilled.
  [[nodiscard]] Offset essential_until() const { return std::min(kept_ + page_size, open_until_); }
  Offset reserve(std::size_t most);

  Context& context_;
  PageBuffer<Offset> buffer_;
  Offset kept_;
  Offset acked_;
  Offset sent_;
  Offset end_;
  Offset open_until_ = Offset::max();  ///< The peer's right edge, once known.
  std::int64_t prepared_ = 0;
  std::int64_t capacity_ = std::min<std::int64_t>(65536, context_.connection_buffer);
  bool closed_ = false;
  bool delivered_ = false;
  bool abandoned_ = false;
};

}  // namespace syngate::tcp
