// What a TCP connection's bytes belong to.
//
// A Tcb moves sequence space reliably and holds no data. Its carrier says what there is to send
// and keeps what arrives. This class is plain TCP, where to_offset() gives each byte's place in the
// application's stream. An MPTCP subflow overrides it, and so does what remains after a fallback.
#pragma once

#include <boost/container/static_vector.hpp>

#include <limits>

#include "tcp/receive_stream.hpp"
#include "tcp/scoreboard.hpp"
#include "tcp/send_stream.hpp"
#include "tcp/user_timeout.hpp"
#include "wire/segment.hpp"

namespace syngate::tcp {

/// The state of a connection that does not belong to one path.
struct Streams {
  explicit Streams(Context& context) : out(context), in(context, out) {}
  /// Both directions have ended in order.
  [[nodiscard]] bool complete() const { return out.delivered() && in.ended(); }

  SendStream out;
  ReceiveStream in;
  UserTimeout user_timeout;
  /// Where each direction's urgent data ends. They mean nothing while the carrier is a subflow.
  Offset urgent_in;
  Offset urgent_out;
};

struct Backlog {
  std::int64_t bytes = 0;
  /// How many of them MPTCP's connection-level window permits.
  std::int64_t permitted = std::numeric_limits<std::int64_t>::max();
  bool ends = false;  ///< A FIN follows them.
};

/// A segment's data, where it lies in the pages.
using Payload = boost::container::static_vector<Bytes, 0x10000 / page_size + 1>;

/// A segment whose options are being written.
struct Outgoing {
  std::uint8_t flags = 0;
  const SentSegment* segment = nullptr;  ///< Null if it takes no sequence space after the SYN.
};

/// An acceptable segment with its numbers unwrapped.
struct Arrival {
  const wire::Segment& segment;
  Position begin;
  Position ack;
  std::int64_t window;
};

class Carrier {
 public:
  explicit Carrier(Streams& streams) : streams_(streams) {}
  Carrier(const Carrier&) = delete;
  Carrier& operator=(const Carrier&) = delete;
  virtual ~Carrier() = default;

  [[nodiscard]] Streams& streams() const { return streams_; }

  // Options. On a segment with data, write_options() must stay within data_option_size().
  [[nodiscard]] virtual unsigned data_option_size() const { return 0; }
  virtual void write_options(const Outgoing& /*outgoing*/, wire::OptionWriter& /*out*/) {}
  /// Each of these may abort the Tcb. The second returns false to drop the segment.
  virtual void on_syn_ack(const wire::Segment& /*segment*/) {}
  virtual bool inspect(const Arrival& /*arrival*/) { return true; }
  virtual void on_reset(const wire::Segment& /*segment*/) {}

  // Receiving.
  /// False if the bytes cannot be kept; they then stay unacknowledged.
  virtual bool store(Position begin, Bytes bytes) {
    return streams_.in.store(to_offset(begin), bytes, streams_.in.claim_for(to_offset(begin)));
  }
  /// Everything before `next` has been stored.
  virtual void advance(Position next) { streams_.in.advance(to_offset(next)); }
  virtual void on_fin() { streams_.in.end(); }
  [[nodiscard]] virtual std::size_t pages_held() const { return streams_.in.pages(); }
  /// How far to acknowledge when everything before `next` has arrived.
  [[nodiscard]] virtual Position acknowledgeable(Position next) const { return next; }

  // Sending.
  [[nodiscard]] virtual Backlog backlog() const {
    const auto& out = streams_.out;
    return {.bytes = out.end() - out.sent(), .ends = out.closed()};
  }
  /// Assigns the next `segment.length` bytes of the backlog to it. False if that fails for now.
  virtual bool take(SentSegment& segment) {
    segment.data = streams_.out.sent();
    streams_.out.mark_sent(segment.length);
    return true;
  }
  virtual void gather(const SentSegment& segment, Payload& payload) const {
    streams_.out.bytes().for_each({segment.data, segment.data + segment.length},
                                  [&](Offset, Bytes piece) { payload.push_back(piece); });
  }
  /// Whether take() may be given several segments as one, which then share their options.
  [[nodiscard]] virtual bool allows_large_sends() const { return true; }
  virtual void on_acked(Position snd_una) {
    const Offset acked = to_offset(snd_una);
    auto& out = streams_.out;
    out.acknowledge(std::min(acked, out.sent()), acked);
    if (acked > out.end()) out.mark_delivered();
  }
  virtual void on_rto() {}

 private:
  Streams& streams_;
};

}  // namespace syngate::tcp
