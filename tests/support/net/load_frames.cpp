#include "net/load_frames.hpp"

#include "net/load_sequence.h"
#include "sys/socket_address.hpp"

namespace syngate::net {
namespace {

constexpr std::size_t ethernet_size = 14;
constexpr std::size_t join_token_offset = 44;  ///< From the TCP header.

void append(Frame& frame, std::span<const std::uint8_t> bytes) {
  frame.insert(frame.end(), bytes.begin(), bytes.end());
}

void put16(std::span<std::uint8_t> frame, std::size_t at, std::size_t value) {
  frame[at] = static_cast<std::uint8_t>(value >> 8);
  frame[at + 1] = static_cast<std::uint8_t>(value);
}

std::uint32_t sum_words(std::span<const std::uint8_t> bytes) {
  std::uint32_t sum = 0;
  for (std::size_t i = 0; i < bytes.size(); ++i) sum += i % 2 == 0 ? bytes[i] * 256U : bytes[i];
  return sum;
}

std::uint16_t fold_sum(std::uint32_t sum) {
  sum = (sum & 0xffff) + (sum >> 16);
  return static_cast<std::uint16_t>(~(sum + (sum >> 16)));
}

Frame load_tcp_options(const LoadOptions& load) {
  if (load.kind == LoadKind::ack) return {1, 1, 8, 10, 0, 0, 0, 2, 0, 0, 0, 1};
  // MSS 1440, SACK, timestamps, NOP, window scale 7.
  Frame options{2, 4, 0x05, 0xa0, 4, 2, 8, 10, 0, 0, 0, 1, 0, 0, 0, 0, 1, 3, 3, 7};
  if (load.kind == LoadKind::mptcp_syn) append(options, Frame{30, 4, 0x01, 0x01});
  if (load.kind == LoadKind::join_syn) {
    append(options, Frame{30, 12, 0x10, 1, 0, 0, 0, 0, 1, 2, 3, 4});
  }
  if (load.kind == LoadKind::fastopen_syn) {
    append(options, Frame{34, static_cast<std::uint8_t>(2 + load.cookie.size())});
    append(options, load.cookie);
  }
  append(options, load.more_options);
  while (options.size() % 4 != 0) options.push_back(1);
  return options;
}

Frame load_segment(const LoadOptions& load) {
  const Frame options = load_tcp_options(load);
  Frame segment(20);
  segment[12] = static_cast<std::uint8_t>((20 + options.size()) * 4);
  segment[13] = load.kind == LoadKind::ack ? 0x10 : 0x02;
  put16(segment, 14, 64240);
  append(segment, options);
  segment.insert(segment.end(), load.payload.begin(), load.payload.end());
  return segment;
}

}  // namespace

LoadFrames::LoadFrames(const Mac& from, const Mac& to, const LoadOptions& options)
    : options_(options) {
  const Frame segment = load_segment(options);
  const std::string prefix = options.ipv6 ? load_prefix_v6 : load_prefix_v4;
  const Address source = Address::parse(prefix.substr(0, prefix.find('/'))).value();
  const Address destination = Address::parse(options.ipv6 ? server_v6 : server_v4).value();

  append(blank_, to);
  append(blank_, from);
  if (options.ipv6) {
    append(blank_, Frame{0x86, 0xdd, 0x60, 0, 0, 0, 0, 0, 6, 64});
    put16(blank_, ethernet_size + 4, segment.size());
  } else {
    append(blank_, Frame{0x08, 0x00, 0x45, 0, 0, 0, 0, 0, 0x40, 0, 64, 6, 0, 0});
    put16(blank_, ethernet_size + 2, 20 + segment.size());
  }
  const std::size_t addresses = blank_.size();
  append(blank_, octets_of(source));
  append(blank_, octets_of(destination));
  tcp_ = blank_.size();
  ip_sum_ = sum_words(std::span(blank_).subspan(ethernet_size));
  append(blank_, segment);
  tcp_sum_ = sum_words(std::span(blank_).subspan(addresses)) + 6 +
             static_cast<std::uint32_t>(segment.size());
}

void LoadFrames::stamp(std::span<std::uint8_t> frame, std::uint64_t index) const {
  std::uint32_t sum = 0;
  const auto put = [&](std::size_t at, std::uint64_t value) {
    put16(frame, at, value);
    sum += static_cast<std::uint16_t>(value);
  };
  const auto put32 = [&](std::size_t at, std::uint64_t value) {
    put(at, value >> 16);
    put(at + 2, value);
  };
  const auto source =
      static_cast<std::uint32_t>((options_.resets ? 0x8001 : 1) + index % options_.sources);
  put(tcp_ - (options_.ipv6 ? 18 : 6), source);
  if (!options_.ipv6) put16(frame, ethernet_size + 10, fold_sum(ip_sum_ + sum));

  const auto port = static_cast<std::uint32_t>(1024 + index / options_.sources % 60'000);
  const std::uint64_t noise = (index + 1) * 0x9e3779b97f4a7c15;
  put(tcp_, port);
  put(tcp_ + 2, options_.port + index % options_.ports);
  put32(tcp_ + 4, load_sequence(source, port));
  if (options_.kind == LoadKind::ack) put32(tcp_ + 8, noise >> 32);
  if (options_.kind == LoadKind::join_syn) {
    const auto& tokens = options_.tokens;
    put32(tcp_ + join_token_offset, tokens.empty() ? noise >> 32 : tokens[index % tokens.size()]);
  }
  put16(frame, tcp_ + 16, fold_sum(tcp_sum_ + sum));
}

}  // namespace syngate::net
