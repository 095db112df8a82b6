#include "multipath_peer.hpp"

#include <openssl/evp.h>
#include <openssl/hmac.h>

namespace syngate::sim {
namespace {

using frames::number;
using frames::slice;
using std::to_string;

Buffer hash_of(std::uint64_t key) {
  Buffer digest(32);
  EVP_Digest(number(key, 8).data(), 8, digest.data(), nullptr, EVP_sha256(), nullptr);
  return digest;
}

std::uint32_t token_of(std::uint64_t key) { return frames::read<std::uint32_t>(hash_of(key), 0); }

std::uint64_t dsn_of(std::uint64_t key, std::int64_t place) {
  return frames::read<std::uint64_t>(hash_of(key), 24) + static_cast<std::uint64_t>(place);
}

Buffer hmac_of(std::uint64_t sender, std::uint64_t receiver, const Buffer& message) {
  Buffer digest(32);
  HMAC(EVP_sha256(), join({number(sender, 8), number(receiver, 8)}).data(), 16, message.data(),
       message.size(), digest.data(), nullptr);
  return digest;
}

Buffer nonces(std::uint32_t sender, std::uint32_t receiver) {
  return join({number(sender, 4), number(receiver, 4)});
}

Buffer dss_checksum(std::uint64_t dsn, std::uint32_t subflow, std::uint16_t length,
                    const Buffer& data) {
  const Buffer bytes = join({number(dsn, 8), number(subflow, 4), number(length, 2), {0, 0}, data});
  std::uint32_t sum = 0;
  for (std::size_t at = 0; at < bytes.size(); ++at)
    sum += at % 2 == 0 ? bytes[at] * 256U : bytes[at];
  while (sum > 0xffff) sum = (sum & 0xffff) + (sum >> 16);
  return number(~sum, 2);
}

Buffer pattern_at(std::size_t offset, std::size_t length) {
  return frames::text(pattern(length, offset));
}

Buffer octets_of(std::string_view text) {
  const Address address = frames::address(text);
  return address.is_v4() ? slice(address.bytes, 12, 4) : slice(address.bytes, 0, 16);
}

std::int64_t since(std::uint64_t key, const Buffer& body, std::size_t at, bool wide) {
  if (wide)
    return static_cast<std::int64_t>(frames::read<std::uint64_t>(body, at) - dsn_of(key, 0));
  return static_cast<std::int32_t>(frames::read<std::uint32_t>(body, at) - dsn_of(key, 0));
}

void require(const std::string& heard, std::string_view start) {
  if (!heard.starts_with(start)) throw std::runtime_error("the handshake heard '" + heard + "'");
}

}  // namespace

Buffer MultipathPeer::syn_with(const Buffer& mptcp) {
  return frames::join({option::mss(1028), option::sack(), option::scale(7), mptcp});
}

Buffer MultipathPeer::offer() const { return syn_with(option::mp_capable(1, flags())); }

Buffer MultipathPeer::answer(std::uint8_t more_flags) const {
  const Buffer head{0x01, static_cast<std::uint8_t>(flags() | more_flags)};
  return syn_with(option::raw(30, frames::join({head, number(key, 8)})));
}

Buffer MultipathPeer::keys() const {
  return option::raw(30, frames::join({{0x01, flags()}, number(key, 8), number(host_key, 8)}));
}

Buffer MultipathPeer::keys(std::uint16_t length) const {
  return option::raw(
      30, frames::join({slice(keys(), 2, 18), number(length, 2), checksum(1, 1, length, false)}));
}

Buffer MultipathPeer::checksum(std::int64_t data, std::uint32_t subflow, std::uint16_t length,
                               bool fin) const {
  if (!checksums) return {};
  const auto bytes = pattern_at(static_cast<std::size_t>(data) - 1 + syn_bytes, length - fin);
  return dss_checksum(dsn_of(key, data), subflow, length, bytes);
}

Buffer MultipathPeer::dack(std::int64_t ack) const {
  const Buffer head{0x20, static_cast<std::uint8_t>(wide ? 0x03 : 0x01)};
  return option::raw(30, frames::join({head, number(dsn_of(host_key, ack), wide ? 8 : 4)}));
}

Buffer MultipathPeer::map(std::int64_t data, std::uint32_t subflow, std::uint16_t length,
                          bool fin) const {
  const Buffer head{0x20, static_cast<std::uint8_t>((wide ? 0x0c : 0x04) | (fin ? 0x10 : 0))};
  return option::raw(
      30, frames::join({head, number(dsn_of(key, data), wide ? 8 : 4), number(subflow, 4),
                        number(length, 2), checksum(data, subflow, length, fin)}));
}

Buffer MultipathPeer::join_syn(std::uint8_t id, bool backup) const {
  const Buffer head{static_cast<std::uint8_t>(0x10 | backup), id};
  return syn_with(option::raw(30, frames::join({head, nonces(token_of(host_key), nonce)})));
}

Buffer MultipathPeer::join_syn_ack(std::uint8_t id) const {
  const auto proof = slice(hmac_of(key, host_key, nonces(nonce, host_nonce_)), 0, 8);
  return syn_with(option::raw(30, frames::join({{0x10, id}, proof, number(nonce, 4)})));
}

Buffer MultipathPeer::join_ack() const {
  const auto proof = slice(hmac_of(key, host_key, nonces(nonce, host_nonce_)), 0, 20);
  return option::raw(30, frames::join({{0x10, 0}, proof}));
}

Buffer MultipathPeer::announce(std::uint8_t id, std::string_view address) const {
  const Buffer named = frames::join({{id}, octets_of(address)});
  const auto proof = slice(hmac_of(key, host_key, frames::join({named, {0, 0}})), 24, 8);
  return option::raw(30, frames::join({{0x30}, named, proof}));
}

Buffer MultipathPeer::echo(std::uint8_t id, std::string_view address) {
  return option::raw(30, frames::join({{0x31, id}, octets_of(address)}));
}

Buffer MultipathPeer::priority(bool backup) {
  return option::raw(30, {static_cast<std::uint8_t>(0x50 | backup)});
}

Buffer MultipathPeer::fail(std::int64_t data) const {
  return option::raw(30, frames::join({{0x60, 0}, number(dsn_of(host_key, data), 8)}));
}

Buffer MultipathPeer::fastclose() const {
  return option::raw(30, frames::join({{0x70, 0}, number(host_key, 8)}));
}

std::string MultipathPeer::describe_capable(const Buffer& body, const Heard& segment) {
  if (body.size() >= 10) host_key = frames::read<std::uint64_t>(body, 2);
  std::string text = body.size() < 10 ? "capable" : body.size() < 18 ? "key" : "keys";
  if (body.size() >= 18 && frames::read<std::uint64_t>(body, 10) != key) text += " wrong";
  if (body.size() >= 20) text += "+" + to_string(frames::read<std::uint16_t>(body, 18));
  if (body.size() == 22) {
    const auto sum = dss_checksum(dsn_of(host_key, 1), 1, frames::read<std::uint16_t>(body, 18),
                                  segment.payload);
    text += slice(body, 20, 2) == sum ? " sum" : " wrong sum";
  }
  if (body.size() <= 10 && (body[1] & 0x80) != 0) text += " A";
  if (body.size() == 10 && (body[1] & 0x20) != 0) text += " C";
  return text;
}

std::string MultipathPeer::describe_join(const Buffer& body) {
  if (body.size() < 22) host_nonce_ = frames::read<std::uint32_t>(body, body.size() - 4);
  const auto proof = hmac_of(host_key, key, nonces(host_nonce_, nonce));
  if (body.size() == 22) return slice(body, 2, 20) == slice(proof, 0, 20) ? "proof" : "wrong proof";
  const bool right = body.size() == 10 ? frames::read<std::uint32_t>(body, 2) == token_of(key)
                                       : slice(body, 2, 8) == slice(proof, 0, 8);
  return (right ? "join " : "wrong join ") + to_string(body[1]) +
         ((body[0] & 1) != 0 ? " backup" : "");
}

std::string MultipathPeer::describe_dss(const Buffer& body, const Heard& segment) const {
  std::string text;
  std::size_t at = 2;
  if ((body[1] & 1) != 0) {
    text = "dack " + to_string(since(key, body, at, (body[1] & 2) != 0));
    at += (body[1] & 2) != 0 ? 8U : 4U;
  }
  if ((body[1] & 4) == 0) return text;
  const auto data = since(host_key, body, at, (body[1] & 8) != 0);
  at += (body[1] & 8) != 0 ? 8U : 4U;
  const auto subflow = frames::read<std::uint32_t>(body, at);
  const auto length = frames::read<std::uint16_t>(body, at + 4);
  text += text.empty() ? "" : " ";
  text += (body[1] & 0x10) != 0
              ? "dfin " + to_string(data + length - 1)
              : "map " + to_string(data) + "@" + to_string(subflow) + "+" + to_string(length);
  const auto offset = static_cast<std::size_t>(data + segment.line.data.begin - subflow - 1);
  if (!segment.payload.empty() && segment.payload != pattern_at(offset, segment.payload.size())) {
    text += " with wrong bytes";
  }
  if (body.size() == at + 8 && length > 0) {
    const auto sum = dss_checksum(dsn_of(host_key, data), subflow, length, segment.payload);
    text += slice(body, at + 6, 2) == sum ? " sum" : " wrong sum";
  }
  return text;
}

std::string MultipathPeer::describe_address(const Buffer& body) const {
  const bool is_echo = (body[0] & 1) != 0;
  const std::size_t size = body.size() - (is_echo ? 2 : 10);
  const Address address = size < 16 ? Address::v4(&body[2]) : Address::v6(&body[2]);
  std::string text = (is_echo ? "echo " : "add ") + to_string(body[1]) + " " + address.to_string();
  if (size % 4 != 0) text += " port " + to_string(frames::read<std::uint16_t>(body, size));
  if (is_echo) return text;
  const auto message = frames::join({slice(body, 1, size + 1), Buffer(size % 4 != 0 ? 0 : 2)});
  const bool right = slice(body, 2 + size, 8) == slice(hmac_of(host_key, key, message), 24, 8);
  return right ? text : "wrong " + text;
}

std::string MultipathPeer::describe(const Buffer& body, const Heard& segment) {
  switch (body.at(0) >> 4) {
    case 0: return describe_capable(body, segment);
    case 1: return describe_join(body);
    case 2: return describe_dss(body, segment);
    case 3: return describe_address(body);
    case 4: return "remove " + to_string(body.at(1));
    case 5: return (body[0] & 1) != 0 ? "prio backup" : "prio regular";
    case 6: return "fail " + to_string(since(key, body, 2, true));
    case 7: return frames::read<std::uint64_t>(body, 2) == key ? "fastclose" : "wrong fastclose";
    default: return "reason " + to_string(body.at(1));
  }
}

std::string MultipathPeer::heard(Peer& on) {
  on.heard();
  std::string text;
  for (auto& index = reported_[&on]; index < on.log.size(); ++index) {
    const Heard& segment = on.log[index];
    text += (text.empty() ? "" : ", ") + sim::to_string(segment.line);
    for (const auto& body : find_options(segment.options, 30))
      text += " " + describe(body, segment);
  }
  return text;
}

std::string MultipathPeer::send(Peer& on, std::string_view line, const Buffer& options) {
  on.send(line, options);
  return heard(on);
}

std::string MultipathPeer::send(Peer& on, const frames::Segment& segment) {
  on.send(segment);
  return heard(on);
}

std::string MultipathPeer::send_data(Peer& on, std::string_view line, std::int64_t data) {
  const auto range = read_line(line).data;
  const auto length = static_cast<std::uint16_t>(range.end - range.begin);
  const auto subflow =
      static_cast<std::uint32_t>(static_cast<std::size_t>(range.begin) - syn_bytes);
  auto segment = on.segment(line, map(data, subflow, length));
  segment.payload = pattern_at(static_cast<std::size_t>(data) - 1 + syn_bytes, length);
  return send(on, segment);
}

std::string MultipathPeer::wait(Peer& on, Duration duration) {
  on.wait(duration);
  return heard(on);
}

std::string MultipathPeer::next(Peer& on) {
  on.next();
  return heard(on);
}

void MultipathPeer::open(Peer& on) {
  require(send(on, "S 0", offer()), "S. 0 ack 1 key");
  on.wait(on.rtt);
  require(send(on, ". 1 ack 1", keys()), ". 1 ack 1 dack 1");
}

void MultipathPeer::join(Peer& on, std::uint8_t id, bool backup) {
  require(send(on, "S 0", join_syn(id, backup)), "S. 0 ack 1 join");
  on.wait(on.rtt);
  require(send(on, ". 1 ack 1", join_ack()), ". 1 ack 1 dack");
}

void MultipathPeer::accept(Peer& on, std::uint8_t more_flags) {
  require(next(on), "S");
  on.wait(on.rtt);
  require(send(on, "S. 0 ack 1", answer(more_flags)), ". 1 ack 1 keys");
}

}  // namespace syngate::sim
