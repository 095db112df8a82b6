// A box on the link that drops, rewrites or adds TCP segments.
#pragma once

#include <atomic>
#include <functional>

#include "net/link.hpp"
#include "wire/segment.hpp"

namespace syngate::net {

/// A segment on its way. frame() takes the options and payload from here, and the rest from `tcp`.
struct Packet {
  Direction direction = Direction::to_server;
  wire::Segment tcp;  ///< Its views last while the rule runs.
  Frame options;
  Frame payload;

  [[nodiscard]] bool to_server() const { return direction == Direction::to_server; }
  [[nodiscard]] bool is_syn() const { return tcp.has(wire::syn); }
  [[nodiscard]] bool is_client_data() const { return to_server() && !payload.empty(); }
  [[nodiscard]] const Address& client() const {
    return to_server() ? tcp.flow.remote.address : tcp.flow.local.address;
  }
  /// Overwrites every option of this kind with NOPs.
  void strip(std::uint8_t kind);
  /// The same headers with a part of the payload, at its place in the stream.
  [[nodiscard]] Packet part(std::size_t offset, std::size_t size) const;
  [[nodiscard]] Frame frame() const;
};

enum class Fate : std::uint8_t { passed, dropped, changed };

/// Applies a rule, on the link's thread, for as long as it lives.
class Middlebox {
 public:
  using Rule = std::function<Fate(Packet&)>;

  Middlebox(Link& link, Rule rule);
  Middlebox(const Middlebox&) = delete;
  Middlebox& operator=(const Middlebox&) = delete;
  ~Middlebox() { link_.set_hook({}); }

  /// Segments dropped or changed.
  [[nodiscard]] unsigned acted() const { return acted_; }

 private:
  Link& link_;
  std::atomic<unsigned> acted_ = 0;
};

/// Drops the client's first `count` segments after its SYN.
Middlebox::Rule lose_after_syn(unsigned count);
/// Drops the segments that match.
Middlebox::Rule drop_if(std::function<bool(const Packet&)> matches);
/// Strips one kind of option from the segments that match.
Middlebox::Rule strip_if(std::uint8_t kind, std::function<bool(const Packet&)> matches);

}  // namespace syngate::net
