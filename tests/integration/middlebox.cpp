#include "middlebox.hpp"

#include <gtest/gtest.h>

#include <algorithm>

#include "wire/build.hpp"
#include "wire/parse.hpp"

namespace syngate::net {

void Packet::strip(std::uint8_t kind) {
  for (auto at = options.begin(); at < options.end() && *at != 0;) {
    const int size = *at == 1 ? 1 : at[1];
    if (*at == kind) std::fill_n(at, size, 1);
    at += size;
  }
}

Packet Packet::part(std::size_t offset, std::size_t size) const {
  Packet result = *this;
  const auto bytes = std::span(payload).subspan(offset, size);
  result.payload.assign(bytes.begin(), bytes.end());
  result.tcp.seq = tcp.seq + static_cast<std::int64_t>(offset);
  if (offset + size < payload.size()) result.tcp.flags &= static_cast<std::uint8_t>(~wire::fin);
  return result;
}

Frame Packet::frame() const {
  Frame bytes(128 + payload.size());
  const Flow outward{tcp.flow.remote, tcp.flow.local};
  wire::FrameBuilder builder(bytes, tcp.link, outward, tcp, options, payload.size());
  builder.append(payload);
  bytes.resize(builder.finish());
  return bytes;
}

Middlebox::Middlebox(Link& link, Rule rule) : link_(link) {
  link.set_hook([this, rule = std::move(rule)](Direction direction,
                                               const Frame& frame) -> std::vector<Frame> {
    Packet packet{direction};
    wire::IcmpError unused;
    if (wire::parse_frame(frame, packet.tcp, unused) != wire::Parsed::segment) {
      ADD_FAILURE() << "a malformed frame on the link: " << testing::PrintToString(frame);
      return {};
    }
    const auto options = frame.begin() + 14 + wire::header_overhead(packet.client());
    const auto payload = frame.end() - std::ssize(packet.tcp.payload);
    packet.options.assign(options, payload);
    packet.payload.assign(payload, frame.end());
    const Fate fate = rule(packet);
    if (fate == Fate::passed) return {frame};
    ++acted_;
    if (fate == Fate::dropped) return {};
    return {packet.frame()};
  });
}

Middlebox::Rule drop_if(std::function<bool(const Packet&)> matches) {
  return [matches = std::move(matches)](const Packet& packet) {
    return matches(packet) ? Fate::dropped : Fate::passed;
  };
}

Middlebox::Rule lose_after_syn(unsigned count) {
  return drop_if([count, port = 0](const Packet& packet) mutable {
    if (!packet.to_server()) return false;
    if (packet.is_syn()) port = packet.tcp.flow.remote.port;
    if (packet.is_syn() || packet.tcp.flow.remote.port != port || count == 0) return false;
    --count;
    return true;
  });
}

Middlebox::Rule strip_if(std::uint8_t kind, std::function<bool(const Packet&)> matches) {
  return [kind, matches = std::move(matches)](Packet& packet) {
    const Frame before = packet.options;
    if (matches(packet)) packet.strip(kind);
    return packet.options == before ? Fate::passed : Fate::changed;
  };
}

}  // namespace syngate::net
