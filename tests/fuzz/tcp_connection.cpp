// One TCP connection, as server or client. Whatever arrives, both streams carry only their pattern.

#include "exchange.hpp"

namespace syngate::fuzz {
namespace {

class TcpExchange final : public Exchange {
 public:
  explicit TcpExchange(Choices& source) : Exchange(source), peer_(*flows.front()) {
    const StreamOptions options = random_options();
    const auto& [server, port] = peer_.envelope.destination;
    const Address client = peer_.envelope.source.address;
    if (options.fastopen)
      cookie_ = frames::option::fastopen(host.gate.fastopen_cookie(client, server));
    if (choices.flag()) {
      host.cookies.entries[{server, client}] = {
          {}, choices.pick<std::uint8_t>({8, 0, 16}), false, choices.any<std::uint16_t>()};
      connect(peer_, {options});
      write(choices.pick<std::size_t>({100, 0, 3000}));
      settle();
      send_syn(frames::syn | frames::ack);
    } else {
      listen({options, choices.flag(), choices.flag()});
      send_syn(frames::syn);
    }
  }

 private:
  void send_syn(std::uint8_t flags) {
    if (choices.flag())
      flags |= (flags & frames::ack) != 0 ? frames::ece : frames::ece | frames::cwr;
    sim::Line line{flags, {0, choices.pick({0, 0, 100})}, choices.flag() ? 1 : received(peer_)};
    peer_.send(segment_of(peer_, line, frames::join({random_syn_options(), cookie_})));
  }

  void send() override {
    if (choices.between(0, 31) == 31) return send_syn(choices.flag() ? 0x12 : 0x02);
    const std::int64_t begin = expected(peer_) + choices.deviation();
    const int length = choices.pick({0, 0, 1, 100, 1000, 1000, 8000});
    sim::Line line = random_line(peer_, {begin, begin + length});
    if (choices.between(0, 15) == 15) line.flags |= frames::fin;
    const bool opened = !streams.empty() && (!has_stream() || stream().connected());
    shifted_ |= (line.flags & frames::syn) != 0 && begin != 0 && !opened;
    const auto segment =
        segment_of(peer_, line, choices.between(0, 7) == 7 ? choices.bytes(12) : frames::Buffer{});
    if (choices.flag()) return host.receive(frames::build(segment), now);  // Within a batch.
    peer_.send(segment);
  }

  bool consistent() override { return !shifted_; }

  void check(const sim::Heard& heard) override {
    if (heard.payload.empty() || shifted_) return;
    const auto offset = heard.line.data.begin - ((heard.flags & frames::syn) != 0 ? 0 : 1);
    require(std::string(heard.payload.begin(), heard.payload.end()) ==
                sim::pattern(heard.payload.size(), static_cast<std::size_t>(offset)),
            "sent bytes are those that were written");
  }

  sim::Peer& peer_;
  frames::Buffer cookie_;
  bool shifted_ = false;  ///< A SYN may have given the peer's stream another start.
};

}  // namespace

void tcp_connection(Bytes input) {
  Choices choices{input};
  TcpExchange{choices}.run();
}

}  // namespace syngate::fuzz
