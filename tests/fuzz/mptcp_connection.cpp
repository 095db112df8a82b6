// One MPTCP connection with up to three subflows, as server or client.
//
// The peer gives pieces of its data stream to subflows, and sends any part of any piece, with
// its mapping or without. Until it sends a false option, the application reads only the pattern.

#include "exchange.hpp"
#include "mptcp/keys.hpp"
#include "wire/checksum.hpp"
#include "wire/options.hpp"

namespace syngate::fuzz {
namespace {

template <typename Option>
frames::Buffer bytes_of(const Option& option) {
  wire::OptionWriter out;
  write(out, option);
  return {out.padded().begin(), out.padded().end()};
}

class MptcpExchange final : public Exchange {
 public:
  explicit MptcpExchange(Choices& source) : Exchange(source), checksums_(choices.flag()) {
    StreamOptions options = random_options();
    options.mptcp = {true, choices.between(0, 7) == 7, choices.flag(), true};
    checksums_ |= options.mptcp.checksum;
    if (choices.flag()) options.mptcp.addresses = {{host.network.addresses[choices.flag()]}};
    truthful_ = !options.fastopen;  // The SYN's bytes would shift the data stream.
    sim::Peer& first = *flows.front();
    if (choices.flag()) {
      connect(first, {options});
      settle();
      const auto capable = bytes_of(wire::MpCapable{checksums_, choices.flag(), own_.value});
      first.send(segment_of(first, {0x12, {}, 1}, frames::join({random_syn_options(), capable})));
      add_flow("203.0.113.9", 50'000);
    } else {
      listen({options, false});
      const auto capable = bytes_of(wire::MpCapable{checksums_});
      first.send(segment_of(first, {frames::syn, {0, options.fastopen ? 100 : 0}},
                            frames::join({random_syn_options(), capable})));
    }
    if (choices.flag()) open_second_subflow();
  }

 private:
  struct Piece {
    std::int64_t subflow;
    std::int64_t data;
    std::uint16_t length;
  };

  void check(const sim::Heard& heard) override {
    wire::Options options;
    require(wire::parse_options(heard.options, options), "sent options parse");
    const wire::MptcpSignals& signals = options.mptcp;
    require(!signals.malformed, "sent MPTCP options are well formed");
    if (signals.capable && signals.capable->sender_key) {
      host_ = mptcp::SessionKey(*signals.capable->sender_key);
    }
    if (signals.join_syn) host_nonce_ = signals.join_syn->nonce;
    if (signals.join_syn_ack) host_nonce_ = signals.join_syn_ack->nonce;
    if (signals.capable && signals.capable->data_length)
      data_received_ = *signals.capable->data_length;
    acknowledged_ |= signals.dss && signals.dss->data_ack;
    if (!signals.dss || !signals.dss->mapping) return;
    const wire::DssMapping& mapping = *signals.dss->mapping;
    const auto data = wire::unwrap(mapping.dsn, host_.first, data_received_);
    data_received_ = std::max(data_received_, data + mapping.length);
    if (!truthful_ || host_.value == 0 || heard.payload.empty()) return;
    const auto offset = data + heard.line.data.begin - mapping.subflow_seq;
    require(std::string(heard.payload.begin(), heard.payload.end()) ==
                sim::pattern(heard.payload.size(), static_cast<std::size_t>(offset)),
            "a mapping names the bytes that it covers");
  }

  // After a fallback the first subflow's bytes are the stream, whatever their mappings said.
  bool consistent() override { return truthful_ && (stream().facts().mptcp || in_line_); }

  wire::Dsn data_ack() {
    return {(host_.first + (data_received_ - choices.deviation())).value, choices.flag()};
  }

  wire::DssMapping mapping_of(const Piece& piece, bool fin) {
    wire::DssMapping mapping{own_.first + piece.data,
                             static_cast<std::uint32_t>(piece.subflow),
                             static_cast<std::uint16_t>(piece.length + fin),
                             {},
                             fin};
    if (checksums_) {
      frames::Buffer bytes(piece.length);
      sim::fill_pattern(0, static_cast<std::size_t>(piece.data), bytes);
      wire::Checksum sum;
      sum.add_number(mapping.dsn.value).add_number(mapping.subflow_seq).add_number(mapping.length);
      mapping.checksum = sum.add(bytes).finish();
    }
    mapping.dsn.wide = choices.flag();
    return mapping;
  }

  const Piece& choose_piece(const sim::Peer& flow) {
    std::vector<Piece>& pieces = pieces_[&flow];
    for (int count = choices.between(pieces.empty() ? 1 : 0, 2); count > 0; --count) {
      const std::int64_t place = pieces.empty() ? 1 : pieces.back().subflow + pieces.back().length;
      // A server without the peer's key infers the start from a mapping that it takes to be in
      // line.
      const bool free = acknowledged_ || &flow != flows.front();
      const Piece piece{
          place, free ? std::max<std::int64_t>(data_sent_ - choices.deviation(), 0) : place - 1,
          choices.pick<std::uint16_t>({100, 1, 1000, 3000})};
      in_line_ &= &flow == flows.front() && piece.subflow == piece.data + 1;
      data_sent_ = std::max(data_sent_, piece.data + piece.length);
      pieces.push_back(piece);
    }
    const auto back = std::min<std::size_t>(choices.any<std::uint8_t>() % 6, pieces.size() - 1);
    return pieces[pieces.size() - 1 - back];
  }

  void send_data(sim::Peer& flow) {
    const Piece piece = choose_piece(flow);
    const int skip = choices.flag() ? choices.between(0, piece.length - 1) : 0;
    const int end = choices.flag() ? choices.between(skip + 1, piece.length) : piece.length;
    wire::DssMapping mapping = mapping_of(piece, choices.between(0, 15) == 15);
    frames::Buffer options;
    const int form = choices.between(0, 15);
    if (form == 15) {
      truthful_ = false;
      mapping.length = choices.pick<std::uint16_t>({0, 1, 50, 60'000});
      mapping.subflow_seq += static_cast<std::uint32_t>(choices.deviation());
    }
    if (form == 14 && checksums_) *mapping.checksum ^= 1;
    if (form < 6 && piece.subflow == 1 && piece.data == 0 && !mapping.data_fin) {
      options = bytes_of(wire::MpCapable{checksums_, false, own_.value, host_.value, piece.length,
                                         mapping.checksum});
    } else if (form != 13) {
      options =
          bytes_of(wire::Dss{choices.flag() ? std::nullopt : std::optional{data_ack()}, mapping});
    }
    frames::Segment segment =
        segment_of(flow, plain_line(flow, {piece.subflow + skip, piece.subflow + end}), options);
    sim::fill_pattern(0, static_cast<std::size_t>(piece.data + skip), segment.payload);
    flow.send(segment);
  }

  // No SYN, which could start another connection with other keys.
  sim::Line plain_line(const sim::Peer& flow, sim::Range data) {
    sim::Line line = random_line(flow, data);
    line.flags &= 0xff ^ frames::syn;
    return line;
  }

  frames::Buffer random_signal() {
    using frames::join;
    using frames::number;
    const auto id = static_cast<std::uint8_t>(choices.between(0, 3));
    switch (choices.between(0, 11)) {
      case 0: return bytes_of(wire::MpCapable{checksums_, false, own_.value, host_.value});
      case 1: return bytes_of(wire::Dss{data_ack(), mapping_of({0, data_sent_, 0}, true)});
      case 2: return join_ack();
      case 3: {
        wire::AddAddress add{id, {frames::address("203.0.113.9")}};
        if (choices.flag()) add.endpoint.address = host.network.addresses[choices.flag()];
        if (choices.flag()) add.hmac = mptcp::address_hmac(own_, host_, add);
        return bytes_of(add);
      }
      case 4: return frames::option::raw(30, {0x40, id});
      case 5: return frames::option::raw(30, {choices.pick<std::uint8_t>({0x50, 0x51})});
      case 6: return frames::option::raw(30, join({{0x60, 0}, number(data_ack().value, 8)}));
      case 7: return frames::option::raw(30, join({{0x70, 0}, number(host_.value + id, 8)}));
      case 8: truthful_ = false; return frames::option::raw(30, choices.bytes(26));
      default: return bytes_of(wire::Dss{data_ack()});
    }
  }

  mptcp::Digest join_proof() { return mptcp::join_hmac(own_, host_, own_nonce, host_nonce_); }

  frames::Buffer join_ack() {
    wire::MpJoinAck ack;
    std::copy_n(join_proof().begin(), ack.hmac.size(), ack.hmac.begin());
    return bytes_of(ack);
  }

  // The way there is long, and chance would seldom find it.
  void open_second_subflow() {
    const auto acknowledge = [this](sim::Peer& flow, const frames::Buffer& options) {
      flow.send(segment_of(flow, {frames::ack, {1, 1}, received(flow)}, options));
      check_heard();
    };
    sim::Peer& first = *flows.front();
    const bool serves = flows.size() == 1;
    check_heard();
    if (serves) {
      acknowledge(first, bytes_of(wire::MpCapable{checksums_, false, own_.value, host_.value}));
    }
    if (has_stream()) write(100);
    settle();
    check_heard();
    acknowledge(first, bytes_of(wire::Dss{host_.first + data_received_}));
    wire::AddAddress add{1, flows.back()->envelope.source};
    add.hmac = mptcp::address_hmac(own_, host_, add);
    if (!serves) acknowledge(first, bytes_of(add));
    join();
    check_heard();
    acknowledge(*flows.back(), serves ? join_ack() : bytes_of(wire::Dss{data_ack()}));
  }

  // Starts a join, or answers the host's.
  void join() {
    const auto id = static_cast<std::uint8_t>(flows.size());
    sim::Peer& last = *flows.back();
    if (!last.log.empty() && last.last().flags == frames::syn) {
      const wire::MpJoinSynAck option{choices.flag(), id, wire::load64(join_proof().data()),
                                      own_nonce};
      last.send(
          segment_of(last, {0x12, {}, 1}, frames::join({sim::plain_options(), bytes_of(option)})));
    } else if (flows.size() < 3) {
      sim::Peer& flow = add_flow(choices.flag() ? "2001:db8::9" : "203.0.113.9", 40'000 + id);
      const wire::MpJoinSyn option{choices.flag(), id, host_.token, own_nonce};
      flow.send(
          segment_of(flow, {frames::syn}, frames::join({sim::plain_options(), bytes_of(option)})));
    }
  }

  void send() override {
    const int kind = choices.between(0, 7);
    if (kind == 7) return join();
    sim::Peer& flow = random_flow();
    if (kind >= 4) return send_data(flow);
    const std::int64_t seq = expected(flow) + choices.deviation();
    flow.send(segment_of(flow, plain_line(flow, {seq, seq}), random_signal()));
  }

  static constexpr std::uint32_t own_nonce = 77;

  mptcp::SessionKey own_{0x1122'3344'5566'7788};
  mptcp::SessionKey host_{0};
  std::uint32_t host_nonce_ = 0;
  std::map<const sim::Peer*, std::vector<Piece>> pieces_;
  std::int64_t data_sent_ = 0;
  std::int64_t data_received_ = 0;
  bool checksums_;
  bool acknowledged_ = false;  ///< The host has sent a DATA_ACK.
  bool truthful_ = true;
  bool in_line_ = true;  ///< The first subflow has carried the whole stream in order.
};

}  // namespace

void mptcp_connection(Bytes input) {
  Choices choices{input};
  MptcpExchange{choices}.run();
}

}  // namespace syngate::fuzz
