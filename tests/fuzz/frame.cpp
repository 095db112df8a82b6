// Frames and options: raw bytes, and bytes wrapped so that they get past the checksums.

#include "sim/notation.hpp"
#include "targets.hpp"
#include "wire/checksum.hpp"
#include "wire/parse.hpp"

namespace syngate::fuzz {
namespace {

frames::Segment random_headers(Choices& choices) {
  const bool v4 = choices.flag();
  frames::Segment made;
  made.source = {frames::address(v4 ? "192.0.2.1" : "2001:db8::1"), 1};
  made.destination = {frames::address(v4 ? "192.0.2.2" : "2001:db8::2"), 2};
  made.tags.resize(static_cast<std::size_t>(choices.between(0, 2)));
  made.ip_options.resize(4 * static_cast<std::size_t>(choices.between(0, 10)));
  for (int count = choices.between(0, 3); count > 0; --count) {
    made.extensions.push_back({choices.pick<std::uint8_t>({0, 43, 60})});
  }
  return made;
}

// What the parser has read of an option, the writer must turn into one that reads the same.
template <typename Option>
void rewrite(const std::optional<Option>& option,
             std::optional<Option> wire::MptcpSignals::* field) {
  if (!option) return;
  wire::OptionWriter first;
  write(first, *option);
  wire::Options read;
  require(wire::parse_options(first.padded(), read) && read.mptcp.*field, "written options parse");
  wire::OptionWriter second;
  write(second, *(read.mptcp.*field));
  require(std::ranges::equal(first.padded(), second.padded()), "options survive a round trip");
}

void check_segment(Bytes bytes, const frames::Segment& made) {
  wire::Segment segment;
  wire::IcmpError error;
  require(wire::parse_frame(bytes, segment, error) == wire::Parsed::segment, "any options parse");
  require(std::ranges::equal(segment.payload, made.payload), "options never move the payload");
  const auto& signals = segment.options.mptcp;
  require(signals.present != sim::find_options(made.options, wire::mptcp_kind).empty(),
          "both parsers find the same MPTCP options");
  rewrite(signals.capable, &wire::MptcpSignals::capable);
  rewrite(signals.join_syn, &wire::MptcpSignals::join_syn);
  rewrite(signals.join_syn_ack, &wire::MptcpSignals::join_syn_ack);
  rewrite(signals.dss, &wire::MptcpSignals::dss);
  rewrite(signals.add_address, &wire::MptcpSignals::add_address);
}

frames::Buffer icmp_frame(const frames::Segment& headers, frames::Buffer message) {
  const bool v4 = headers.source.address.is_v4();
  message.resize(std::max<std::size_t>(message.size(), 4));
  message[2] = message[3] = 0;
  wire::Checksum sum;
  if (!v4) {
    sum = wire::pseudo_header(headers.source.address, headers.destination.address, 58,
                              message.size());
  }
  wire::store(&message[2], sum.add(message).finish());
  return frames::build(headers, v4 ? 1 : 58, message);
}

}  // namespace

void frame(Bytes input) {
  const auto parse = [](const frames::Buffer& bytes) {
    wire::Segment segment;
    wire::IcmpError error;
    if (wire::parse_frame(bytes, segment, error) != wire::Parsed::segment) return;
    const Bytes payload = segment.payload;
    require(payload.data() >= bytes.data() &&
                payload.data() + payload.size() <= bytes.data() + bytes.size(),
            "the payload lies in the frame");
  };
  parse({input.begin(), input.end()});

  Choices choices{input};
  frames::Segment made = random_headers(choices);
  if (choices.flag()) return parse(icmp_frame(made, choices.bytes(200)));
  made.options = choices.bytes(40);
  made.options.resize((made.options.size() + 3) / 4 * 4);
  made.payload = choices.bytes(200);
  frames::Buffer bytes = frames::build(made);
  check_segment(bytes, made);
  // Two words that change places under one checksum leave it right.
  const auto word = [&] { return &bytes[2 * (choices.any<std::uint8_t>() % (bytes.size() / 2))]; };
  std::uint8_t* const one = word();
  std::uint8_t* const other = word();
  if (one != other) std::swap_ranges(one, one + 2, other);
  parse(bytes);
}

}  // namespace syngate::fuzz
