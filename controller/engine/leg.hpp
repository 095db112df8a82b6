// One flow of a connection: its Tcb, and the way that its frames take.
#pragma once

#include <memory>

#include "engine/environment.hpp"
#include "tcp/tcb.hpp"
#include "wire/recycled.hpp"

namespace syngate::engine {

class Connection;

class Leg final : public Recycled<Leg>, private tcp::Path {
 public:
  /// `arrived_by` is the header of a passive flow's first frame, and null for an active flow.
  Leg(Connection& owner, const Environment& environment, tcp::Context& context,
      tcp::Carrier& carrier, const tcp::Opening& opening, const wire::LinkHeader* arrived_by);

  [[nodiscard]] Connection& owner() const { return owner_; }
  [[nodiscard]] const Flow& flow() const { return tcb_.flow(); }
  [[nodiscard]] FlowRole role() const { return role_; }
  tcp::Tcb& tcb() { return tcb_; }
  [[nodiscard]] const tcp::Tcb& tcb() const { return tcb_; }
  /// Nothing can be sent before the network's generation changes.
  [[nodiscard]] bool waits_for_network() const { return !has_link_ || mtu_ < least_mtu; }
  [[nodiscard]] bool unreachable() const {
    return !has_link_ && hop_ == NextHop::State::unreachable;
  }

  void receive(const wire::Segment& segment);

  /// Which count of handshakes in progress includes it.
  enum class Pending : std::uint8_t { none, handshake, fastopen, join } pending = Pending::none;
  /// Its flow is free. An MPTCP session that waits for a join keeps such a leg.
  bool retired = false;
  std::unique_ptr<tcp::Remains> displaced;  ///< The TIME-WAIT that its SYN ended.

 private:
  static constexpr std::uint16_t least_mtu = 256;

  MutableBytes room() override;
  void send(std::size_t length) override { environment_.device.send(length); }
  [[nodiscard]] const wire::LinkHeader& link() const override { return link_; }
  std::uint16_t mtu() override;
  void doubt() override { look_up(true); }

  void follow_network();
  void look_up(bool solicit);

  Connection& owner_;
  const Environment& environment_;
  tcp::Tcb tcb_;
  wire::LinkHeader link_;
  std::uint32_t generation_ = 0;
  std::uint16_t mtu_ = 0;
  NextHop::State hop_ = NextHop::State::unreachable;
  FlowRole role_;
  bool has_link_;
};

}  // namespace syngate::engine
