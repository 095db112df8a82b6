// The gate's samples of who sends SYNs, and of whose handshakes finish.
#pragma once

#include <cstdint>
#include <functional>
#include <memory>

#include "engine/environment.hpp"
#include "syngate/abi/sample.h"
#include "syngate/address.hpp"

struct ring_buffer;

namespace syngate::dataplane {

struct SourceSample {
  engine::ServiceId service = 0;
  Address source;  ///< Of IPv6, the first 64 bits.
  sg_sample_kind kind = SG_SAMPLE_SYN;
  std::uint32_t weight = 1;  ///< The number of SYNs that it stands for.
};

class SourceSamples {
 public:
  using Reader = std::function<void(const SourceSample&)>;

  /// `ring` is the gate's map `sg_samples`. Throws sys::Error.
  explicit SourceSamples(int ring);
  SourceSamples(const SourceSamples&) = delete;
  SourceSamples& operator=(const SourceSamples&) = delete;

  /// Gets input when the ring is half full.
  [[nodiscard]] int fd() const;
  void drain(const Reader& reader);

 private:
  std::unique_ptr<ring_buffer, void (*)(ring_buffer*)> ring_;
  const Reader* reader_ = nullptr;
};

}  // namespace syngate::dataplane
