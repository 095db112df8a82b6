// The numbers of an engine that peers must not guess, all from SipHash under its secret.
#pragma once

#include <array>
#include <cstdint>

#include "engine/flow_table.hpp"
#include "syngate/abi/cookie.h"
#include "wire/bytes.hpp"
#include "wire/sequence.hpp"
#include "wire/time.hpp"

namespace syngate::engine {

class Secrets {
 public:
  Secrets(const std::array<std::uint64_t, 2>& secret, std::uint64_t worker)
      : key_{secret[0], secret[1]}, worker_(worker) {}

  std::uint64_t random() { return sg_siphash_2(&key_, worker_, ++counter_); }

  FlowHash flow_hash() { return {{random(), random(), random(), random(), random(), random()}}; }

  /// For an outgoing flow. The gate chooses the ISS of incoming flows.
  [[nodiscard]] wire::Seq initial_sequence(const Flow& flow, Instant now) const {
    const auto ports =
        std::uint64_t{1} << 32 | std::uint64_t{flow.local.port} << 16 | flow.remote.port;
    const auto time = std::chrono::nanoseconds(now.time_since_epoch()).count();
    return {sg_initial_sequence(hash(flow, ports), static_cast<std::uint64_t>(time))};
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
  std::uint64_t worker_;
  std::uint64_t counter_ = 0;
};

}  // namespace syngate::engine
