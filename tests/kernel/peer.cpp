#include "peer.hpp"

#include <sys/socket.h>

#include <algorithm>

#include "net/wait.hpp"
#include "sys/error.hpp"
#include "wire/build.hpp"
#include "wire/parse.hpp"

namespace syngate::kernel_test {
namespace {

constexpr wire::Seq peer_iss{0xfffffffe};  // The first bytes of each stream wrap.
constexpr std::uint64_t peer_key = 0x0123456789abcdef;
constexpr std::uint16_t peer_window = 60'000;

std::uint16_t next_peer_port() {
  static std::uint16_t port = 20'000;
  return port++;
}

}  // namespace

Tap::Tap(const net::Network& network)
    : capture(network.client_end()),
      sender(net::packet_socket(network.client_end(), net::Traffic::send_only)),
      link{network.server_end().mac(), network.client_end().mac()} {}

Peer::Peer(Tap& tap, const Offer& offer)
    : tap_(tap),
      offer_(offer),
      flow_{{*Address::parse(offer.ipv6 ? "2001:db8:1::7fff" : "198.19.127.254"), next_peer_port()},
            {*Address::parse(offer.ipv6 ? net::server_v6 : net::server_v4), offer.port}},
      frames_read_(tap.capture.frames().size()) {}

const wire::Segment& Peer::syn(std::string_view data) {
  wire::OptionWriter options;
  wire::write_mss(options, offer_.mss);
  if (offer_.scale) wire::write_window_scale(options, *offer_.scale);
  if (offer_.sack) wire::write_sack_permitted(options);
  if (offer_.timestamps) wire::write(options, wire::Timestamps{1000, 0});
  if (offer_.fastopen) wire::write(options, *offer_.fastopen);
  if (offer_.mptcp) wire::write(options, wire::MpCapable{});
  if (offer_.join) wire::write(options, wire::MpJoinSyn{});
  if (offer_.user_timeout) wire::write_user_timeout(options, *offer_.user_timeout);
  transmit({peer_iss, {}, wire::syn, peer_window}, options.padded(), data);
  syn_ack_ = receive();
  syn_ack_.ack = {static_cast<std::uint32_t>(syn_ack_.ack - (peer_iss + 1))};
  return syn_ack_;
}

void Peer::send(const Step& step) {
  const wire::Options& agreed = syn_ack_.options;
  wire::OptionWriter options;
  if (agreed.timestamps && step.timestamps) {
    wire::write_aligned(options, {1001, agreed.timestamps->value});
  }
  if (agreed.mptcp.capable && step.offset == 0) {
    wire::MpCapable keys{.sender_key = peer_key,
                         .receiver_key = *agreed.mptcp.capable->sender_key + step.key_error};
    if (!step.data.empty()) keys.data_length = static_cast<std::uint16_t>(step.data.size());
    wire::write(options, keys);
  }
  options.put(Bytes(step.more_options));
  const Endpoint source = flow_.local;
  flow_.local.port ^= step.port_error;
  flow_.local.address.bytes[15] ^= step.address_error;
  transmit(
      {peer_iss + (1 + step.offset), syn_ack_.seq + (1 + step.ack_error), step.flags, peer_window},
      options.padded(), step.data, step.corrupted);
  flow_.local = source;
}

wire::Segment Peer::receive() {
  std::optional<wire::Segment> segment;
  if (!net::eventually([&] { return (segment = poll()).has_value(); })) {
    throw sys::Error("no segment came for " + flow_.local.to_string());
  }
  return *segment;
}

bool Peer::heard_nothing_more() { return !poll(); }

std::optional<wire::Segment> Peer::poll() {
  const auto& frames = tap_.capture.frames();
  while (frames_read_ < frames.size()) {
    wire::Segment segment;
    wire::IcmpError error;
    if (wire::parse_frame(frames[frames_read_++], segment, error) == wire::Parsed::segment &&
        segment.flow == flow_) {
      return segment;
    }
  }
  return {};
}

void Peer::transmit(const wire::Header& header, Bytes options, std::string_view data,
                    bool corrupted) {
  net::Frame frame(128 + data.size());
  wire::LinkHeader link = tap_.link;
  link.tags = {0x81, 0, 0, 0, 0x81, 0, 0, 0};
  link.tag_count = offer_.priority_tags;
  wire::FrameBuilder builder(frame, link, flow_, header, options, data.size());
  builder.append({reinterpret_cast<const std::uint8_t*>(data.data()), data.size()});
  frame.resize(builder.finish());
  if (corrupted) frame.back() ^= 1;
  sys::check(::send(tap_.sender.get(), frame.data(), frame.size(), 0), "send a frame");
}

}  // namespace syngate::kernel_test
