// The numbers of an engine that peers must not guess, all from SipHash under its secret.
#pragma once

#include <array>
#include <cstdint>

#include "engine/flow_table.hpp"
#include "syngate/abi/siphash.h"
#include "wire/bytes.hpp"
#include "wire/sequence.hpp"
#include "wire/time.hpp"

namespace syngate::engine {

class Secrets {
 public:
  explicit Secrets(const std::array<std::uint64_t, 2>& secret) : key_{secret[0], secret[1]} {}

  std::uint64_t random() { return sg_siphash_2(&key_, 0, ++counter_); }

  FlowHash flow_hash() { return {{random(), random(), random(), random(), random(), random()}}; }

  /// RFC 6528: a keyed hash of the flow plus a clock, here of 64 ns so that it outruns the data.
  [[nodiscard]] wire::Seq initial_sequence(const Flow& flow, Instant now) const {
    const auto ports =
        std::uint64_t{1} << 32 | std::uint64_t{flow.local.port} << 16 | flow.remote.port;
    return wire::Seq{static_cast<std::uint32_t>(hash(flow, ports))} +
           now.time_since_epoch().count() * 16;
  }

  /// The same for all connections between two hosts, so that a peer's TIME-WAIT can be reused.
  [[nodiscard]] std::uint32_t timestamp_offset(const Flow& flow) const {
    return static_cast<std::uint32_t>(hash(flow, 1));
  }

 private:
  [[nodiscard]] std::uint64_t hash(const Flow& flow, std::uint64_t purpose) const {
    const auto digest = [&](const Address& address) {
      const auto low = wire::load64(&address.bytes[8]);
      return address.is_v4() ? low : sg_siphash_2(&key_, wire::load64(address.bytes.data()), low);
    };
    const sg_sipkey key{key_.k0 ^ purpose, key_.k1};
    return sg_siphash_2(&key, digest(flow.local.address), digest(flow.remote.address));
  }

  sg_sipkey key_;
  std::uint64_t counter_ = 0;
};

}  // namespace syngate::engine
