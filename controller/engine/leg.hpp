// One flow of a connection: its Tcb, and the way that its frames take.
//
//   live --> one of the half-open states --> live --> retired
//
// Flows makes these transitions, and keeps its counts by them.
#pragma once

#include <memory>

#include "engine/environment.hpp"
#include "tcp/tcb.hpp"
#include "wire/recycled.hpp"

namespace syngate::engine {

class Connection;

class Leg final : public Recycled<Leg>, private tcp::Path {
 public:
  /// A retired leg's flow is free. An MPTCP session that waits for a join keeps such a leg.
  enum class State : std::uint8_t { half_open, half_open_fastopen, half_open_join, live, retired };

  /// `first` is a passive flow's first segment, and null for an active flow. `mss` is the most to
  /// announce and to send, or 0.
  Leg(Connection& owner, const Environment& environment, tcp::Context& context,
      tcp::Carrier& carrier, const tcp::TcbConfig& config, const wire::Segment* first,
      std::uint16_t mss);

  [[nodiscard]] Connection& owner() const { return owner_; }
  [[nodiscard]] const Flow& flow() const { return tcb_.flow(); }
  [[nodiscard]] FlowRole role() const { return role_; }
  [[nodiscard]] State state() const { return state_; }
  tcp::Tcb& tcb() { return tcb_; }
  [[nodiscard]] const tcp::Tcb& tcb() const { return tcb_; }
  /// Nothing can be sent before the network's generation changes.
  [[nodiscard]] bool waits_for_network() const { return !has_link_ || mtu_ < min_mtu; }
  [[nodiscard]] bool unreachable() const {
    return !has_link_ && hop_ == NextHop::State::unreachable;
  }

  void receive(const wire::Segment& segment);

 private:
  friend class Flows;

  static constexpr std::uint16_t min_mtu = 256;

  MutableBytes room() override;
  void send(std::size_t length) override { environment_.device.send(length); }
  /// Few devices find the headers behind a tag that is part of the frame.
  [[nodiscard]] bool takes_large_frames() const override {
    return link_.tag_count == 0 && environment_.device.takes_large_frames();
  }
  void send_large(const wire::LargeFrame& frame) override { environment_.device.send_large(frame); }
  [[nodiscard]] const wire::LinkHeader& link() const override { return link_; }
  std::uint16_t mtu() override;
  [[nodiscard]] std::uint16_t advmss() const override { return advmss_; }
  void recheck_next_hop() override { look_up(solicitation()); }

  void follow_network();
  [[nodiscard]] Solicit solicitation() const;
  void look_up(Solicit solicit);

  Connection& owner_;
  const Environment& environment_;
  tcp::Tcb tcb_;
  std::unique_ptr<tcp::FinalState> displaced_;  ///< The TIME-WAIT that its SYN ended.
  wire::LinkHeader link_;
  std::uint32_t generation_ = 0;
  std::uint16_t mtu_ = 0;
  std::uint16_t most_mtu_ = 0xffff;
  std::uint16_t advmss_ = 0xffff;
  NextHop::State hop_ = NextHop::State::unreachable;
  FlowRole role_;
  State state_ = State::live;
  bool has_link_ = false;
};

}  // namespace syngate::engine
