// The options of Multipath TCP version 1 (RFC 8684 section 3).
#pragma once

#include <array>
#include <cstdint>
#include <optional>

#include "syngate/address.hpp"
#include "wire/option_writer.hpp"
#include "wire/sequence.hpp"

namespace syngate::wire {

inline constexpr std::uint8_t mptcp_kind = 30;

/// MP_CAPABLE. The SYN has no key, the SYN-ACK one, and later segments both.
struct MpCapable {
  bool checksum_required = false;  ///< Flag A.
  bool no_initial_joins = false;   ///< Flag C.
  std::optional<std::uint64_t> sender_key;
  std::optional<std::uint64_t> receiver_key;
  std::optional<std::uint16_t> data_length;
  std::optional<std::uint16_t> checksum;
};

struct MpJoinSyn {
  bool backup = false;
  std::uint8_t address_id = 0;
  std::uint32_t token = 0;
  std::uint32_t nonce = 0;
};

struct MpJoinSynAck {
  bool backup = false;
  std::uint8_t address_id = 0;
  std::uint64_t hmac = 0;
  std::uint32_t nonce = 0;
};

struct MpJoinAck {
  std::array<std::uint8_t, 20> hmac{};
};

struct DssMapping {
  Dsn dsn;
  std::uint32_t subflow_seq = 0;
  std::uint16_t length = 0;  ///< A DATA_FIN adds 1. 0 is the infinite mapping.
  std::optional<std::uint16_t> checksum;
  bool data_fin = false;
};

struct Dss {
  std::optional<Dsn> data_ack;
  std::optional<DssMapping> mapping;
};

struct AddAddress {
  std::uint8_t id = 0;
  Endpoint endpoint;                  ///< Port 0 is not sent.
  std::optional<std::uint64_t> hmac;  ///< An echo has none.
};

/// The reason codes of MP_TCPRST (section 3.6).
enum class ResetReason : std::uint8_t {
  unspecified = 0,
  protocol_error = 1,
  no_resources = 2,
  prohibited = 3,
  too_much_outstanding = 4,
  bad_performance = 5,
  middlebox = 6,
};

/// Every MPTCP option of one segment.
struct MptcpSignals {
  bool present = false;  ///< Kind 30 was there, readable or not.
  bool malformed =
      false;  ///< An option had a wrong length, or a version or flags that we cannot use.
  bool beyond_dss = false;  ///< One was of another subtype, known or not.
  std::optional<MpCapable> capable;
  std::optional<MpJoinSyn> join_syn;
  std::optional<MpJoinSynAck> join_syn_ack;
  std::optional<MpJoinAck> join_ack;
  std::optional<Dss> dss;
  std::optional<AddAddress> add_address;
  Bytes removed_ids;
  std::optional<bool> backup;  ///< MP_PRIO.
  std::optional<Dsn> fail;
  std::optional<std::uint64_t> fastclose_key;
  std::optional<ResetReason> reset;

  /// Sent for the sake of an option, so not a duplicate ACK (RFC 8684 section 3).
  [[nodiscard]] bool has_signal() const { return beyond_dss || (dss && dss->mapping); }
};

/// Reads one option of kind 30; `body` is what follows the kind and the length.
void parse_mptcp_option(Bytes body, MptcpSignals& into);

void write(OptionWriter& out, const MpCapable& option);
void write(OptionWriter& out, const MpJoinSyn& option);
void write(OptionWriter& out, const MpJoinSynAck& option);
void write(OptionWriter& out, const MpJoinAck& option);
void write(OptionWriter& out, const Dss& option);
void write(OptionWriter& out, const AddAddress& option);
void write_remove_address(OptionWriter& out, std::uint8_t id);
void write_priority(OptionWriter& out, bool backup);
void write_fail(OptionWriter& out, Dsn dsn);
void write_fastclose(OptionWriter& out, std::uint64_t receiver_key);
void write_reset_reason(OptionWriter& out, ResetReason reason);

}  // namespace syngate::wire
