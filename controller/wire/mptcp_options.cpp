#include "wire/mptcp_options.hpp"

#include "wire/prefix.hpp"

namespace syngate::wire {
namespace {

enum class Subtype : std::uint8_t {
  capable,
  join,
  dss,
  add_address,
  remove_address,
  priority,
  fail,
  fastclose,
  reset,
};

constexpr unsigned mptcp_version = 1;
constexpr unsigned capable_checksum = 0x80;
constexpr unsigned capable_extension = 0x40;
constexpr unsigned capable_no_joins = 0x20;
constexpr unsigned capable_sha256 = 0x01;
constexpr unsigned dss_ack = 0x01;
constexpr unsigned dss_ack_wide = 0x02;
constexpr unsigned dss_mapping = 0x04;
constexpr unsigned dss_mapping_wide = 0x08;
constexpr unsigned dss_fin = 0x10;

// The readers get the bytes after kind and length, at least one, and return false if malformed.

bool read_capable(Bytes body, MptcpSignals& into) {
  const auto length = body.size() + 2;
  if (length != 4 && length != 12 && length != 20 && length != 22 && length != 24) return false;
  // A SYN offers its highest version, so a version above 1 is answered with 1.
  const unsigned version = body[0] & 0x0fU;
  if (length == 4 ? version < mptcp_version : version != mptcp_version) return false;
  if ((body[1] & capable_extension) != 0 || (body[1] & capable_sha256) == 0) return false;
  auto& option = into.capable.emplace(
      MpCapable{(body[1] & capable_checksum) != 0, (body[1] & capable_no_joins) != 0});
  if (length >= 12) option.sender_key = load64(&body[2]);
  if (length >= 20) option.receiver_key = load64(&body[10]);
  if (length >= 22) option.data_length = load16(&body[18]);
  if (length == 24) option.checksum = load16(&body[20]);
  return true;
}

bool read_join(Bytes body, MptcpSignals& into) {
  const bool backup = (body[0] & 1) != 0;
  switch (body.size() + 2) {
    case 12: into.join_syn = {backup, body[1], load32(&body[2]), load32(&body[6])}; return true;
    case 16:
      into.join_syn_ack = {backup, body[1], load64(&body[2]), load32(&body[10])};
      return true;
    case 24: std::ranges::copy(body.subspan(2), into.join_ack.emplace().hmac.begin()); return true;
    default: return false;
  }
}

Dsn read_dsn(const std::uint8_t* at, bool wide) { return {wide ? load64(at) : load32(at), wide}; }

bool read_dss(Bytes body, MptcpSignals& into) {
  if (body.size() < 2) return false;
  const auto has = [flags = body[1]](unsigned flag) { return (flags & flag) != 0; };
  const std::size_t ack_size = !has(dss_ack) ? 0 : has(dss_ack_wide) ? 8 : 4;
  const std::size_t dsn_size = has(dss_mapping_wide) ? 8 : 4;
  const std::size_t size = 2 + ack_size + (has(dss_mapping) ? dsn_size + 6 : 0);
  const bool with_checksum = has(dss_mapping) && body.size() == size + 2;
  if (body.size() != size && !with_checksum) return false;

  auto& option = into.dss.emplace();
  if (has(dss_ack)) option.data_ack = read_dsn(&body[2], has(dss_ack_wide));
  if (has(dss_mapping)) {
    const std::uint8_t* at = &body[2 + ack_size];
    option.mapping = {read_dsn(at, has(dss_mapping_wide)), load32(at + dsn_size),
                      load16(at + dsn_size + 4), std::nullopt, has(dss_fin)};
    if (with_checksum) option.mapping->checksum = load16(at + dsn_size + 6);
  }
  return true;
}

bool read_add_address(Bytes body, MptcpSignals& into) {
  const bool echo = (body[0] & 1) != 0;
  const std::size_t around = echo ? 2 : 10;
  const std::size_t size = body.size() > around ? body.size() - around : 0;
  if (size != 4 && size != 6 && size != 16 && size != 18) return false;
  AddAddress option{body[1], {size < 16 ? Address::v4(&body[2]) : Address::v6(&body[2])}};
  if (size >= 16 && option.endpoint.address.is_v4()) return false;
  if (size % 4 != 0) option.endpoint.port = load16(&body[size]);
  if (!echo) option.hmac = load64(&body[2 + size]);
  into.add_address = option;
  return true;
}

bool read_subtype(Bytes body, MptcpSignals& into) {
  switch (static_cast<Subtype>(body[0] >> 4)) {
    case Subtype::capable: return read_capable(body, into);
    case Subtype::join: return read_join(body, into);
    case Subtype::dss: return read_dss(body, into);
    case Subtype::add_address: return read_add_address(body, into);
    case Subtype::remove_address: into.removed_ids = body.subspan(1); return body.size() > 1;
    case Subtype::priority:
      if (body.size() == 1) into.backup = (body[0] & 1) != 0;
      return body.size() == 1;
    case Subtype::fail:
      if (body.size() == 10) into.fail = read_dsn(&body[2], true);
      return body.size() == 10;
    case Subtype::fastclose:
      if (body.size() == 10) into.fastclose_key = load64(&body[2]);
      return body.size() == 10;
    case Subtype::reset:
      if (body.size() == 2) into.reset = static_cast<ResetReason>(body[1]);
      return body.size() == 2;
  }
  return false;
}

OptionWriter& begin(OptionWriter& out, Subtype subtype, unsigned length, unsigned low_bits = 0) {
  return out.begin(mptcp_kind, length)
      .put(static_cast<std::uint8_t>(static_cast<unsigned>(subtype) << 4 | low_bits));
}

unsigned size_of(Dsn dsn) { return dsn.wide ? 8 : 4; }

void put_dsn(OptionWriter& out, Dsn dsn) {
  if (dsn.wide) {
    out.put(dsn.value);
  } else {
    out.put(static_cast<std::uint32_t>(dsn.value));
  }
}

template <typename T>
unsigned size_if(const std::optional<T>& field) {
  return field ? sizeof(T) : 0;
}

template <typename T>
void put_if(OptionWriter& out, const std::optional<T>& field) {
  if (field) out.put(*field);
}

}  // namespace

void parse_mptcp_option(Bytes body, MptcpSignals& into) {
  into.present = true;
  into.beyond_dss |= body.empty() || static_cast<Subtype>(body[0] >> 4) != Subtype::dss;
  if (body.empty() || !read_subtype(body, into)) into.malformed = true;
}

void write(OptionWriter& out, const MpCapable& option) {
  const unsigned length = 4 + size_if(option.sender_key) + size_if(option.receiver_key) +
                          size_if(option.data_length) + size_if(option.checksum);
  const unsigned flags = capable_sha256 | (option.checksum_required ? capable_checksum : 0) |
                         (option.no_initial_joins ? capable_no_joins : 0);
  begin(out, Subtype::capable, length, mptcp_version).put(static_cast<std::uint8_t>(flags));
  put_if(out, option.sender_key);
  put_if(out, option.receiver_key);
  put_if(out, option.data_length);
  put_if(out, option.checksum);
}

void write(OptionWriter& out, const MpJoinSyn& option) {
  begin(out, Subtype::join, 12, option.backup).put(option.address_id);
  out.put(option.token).put(option.nonce);
}

void write(OptionWriter& out, const MpJoinSynAck& option) {
  begin(out, Subtype::join, 16, option.backup).put(option.address_id);
  out.put(option.hmac).put(option.nonce);
}

void write(OptionWriter& out, const MpJoinAck& option) {
  begin(out, Subtype::join, 24).put(std::uint8_t{0}).put(option.hmac);
}

void write(OptionWriter& out, const Dss& option) {
  const auto& [ack, mapping] = option;
  unsigned length = 4;
  unsigned flags = 0;
  if (ack) {
    length += size_of(*ack);
    flags |= dss_ack | (ack->wide ? dss_ack_wide : 0);
  }
  if (mapping) {
    length += size_of(mapping->dsn) + 6 + size_if(mapping->checksum);
    flags |= dss_mapping | (mapping->dsn.wide ? dss_mapping_wide : 0) |
             (mapping->data_fin ? dss_fin : 0);
  }
  begin(out, Subtype::dss, length).put(static_cast<std::uint8_t>(flags));
  if (ack) put_dsn(out, *ack);
  if (mapping) {
    put_dsn(out, mapping->dsn);
    out.put(mapping->subflow_seq).put(mapping->length);
    put_if(out, mapping->checksum);
  }
}

void write(OptionWriter& out, const AddAddress& option) {
  const auto& [address, port] = option.endpoint;
  const Bytes octets = octets_of(address);
  const unsigned length =
      4 + static_cast<unsigned>(octets.size()) + (port != 0 ? 2 : 0) + size_if(option.hmac);
  begin(out, Subtype::add_address, length, !option.hmac).put(option.id).put(octets);
  if (port != 0) out.put(port);
  put_if(out, option.hmac);
}

void write_remove_address(OptionWriter& out, std::uint8_t id) {
  begin(out, Subtype::remove_address, 4).put(id);
}

void write_priority(OptionWriter& out, bool backup) { begin(out, Subtype::priority, 3, backup); }

void write_fail(OptionWriter& out, Dsn dsn) {
  begin(out, Subtype::fail, 12).put(std::uint8_t{0}).put(dsn.value);
}

void write_fastclose(OptionWriter& out, std::uint64_t receiver_key) {
  begin(out, Subtype::fastclose, 12).put(std::uint8_t{0}).put(receiver_key);
}

void write_reset_reason(OptionWriter& out, ResetReason reason) {
  const bool transient = reason == ResetReason::no_resources;
  begin(out, Subtype::reset, 4, transient).put(static_cast<std::uint8_t>(reason));
}

}  // namespace syngate::wire
