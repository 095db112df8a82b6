// The user timeout, and the option that shares it with the peer (RFC 5482).
#pragma once

#include <optional>

#include "syngate/options.hpp"
#include "tcp/context.hpp"
#include "tcp/range_set.hpp"

namespace syngate::tcp {

/// One connection's variables, which all its subflows share.
class UserTimeout {
 public:
  /// Without the option. Linux gives up after about as long.
  static constexpr std::chrono::seconds standard = 15min;

  [[nodiscard]] const std::optional<UtoPolicy>& policy() const { return policy_; }
  [[nodiscard]] std::optional<std::chrono::seconds> remote() const;
  /// USER_TIMEOUT, kept above a retransmission timeout of `rto`.
  [[nodiscard]] Duration value(Duration rto) const;
  /// How much longer than our own choice the peer asks for, within U_LIMIT.
  [[nodiscard]] std::chrono::seconds extension_wanted() const;
  /// Changes whenever the peer should hear the option again.
  [[nodiscard]] std::uint8_t revision() const { return revision_; }

  void set_policy(const std::optional<UtoPolicy>& policy);
  void fix(Duration timeout);
  void on_option(std::chrono::seconds remote) { remote_ = remote; }
  /// Adopts so much of extension_wanted(); section 6 lets a host grant less.
  void grant(std::chrono::seconds extension);

 private:
  [[nodiscard]] std::chrono::seconds own() const;

  std::optional<UtoPolicy> policy_;
  std::chrono::seconds remote_{};
  std::chrono::seconds granted_{};
  Duration fixed_{};
  std::uint8_t revision_ = 0;
};

/// Decides which of one path's segments carry the option.
///
/// After the handshake and after each change, it goes in the next segment with room. A bare ACK
/// is never sent again, so the next data carries it too, retransmissions included (section 3.2).
class UtoAdvertiser {
 public:
  [[nodiscard]] bool enabled(const UserTimeout& timeout) const {
    return timeout.policy() && losses_ < most_losses;
  }
  [[nodiscard]] bool due(const UserTimeout& timeout) const {
    return enabled(timeout) && told_ != timeout.revision();
  }
  [[nodiscard]] bool due_with_data(const UserTimeout& timeout, Position begin) const {
    return due(timeout) || (enabled(timeout) && (carrier_ == 0 || carrier_ == begin));
  }
  /// `data` is where the segment's data begins, or 0 for a bare ACK.
  void on_sent(const UserTimeout& timeout, Position data) {
    told_ = timeout.revision();
    carrier_ = data;
  }
  void on_handshake_end() { losses_ = losses_ < most_losses ? 0 : losses_; }
  /// The segment at `begin` timed out; 0 is the SYN. True if the option is now given up for this
  /// path, where a middlebox may be dropping it (section 4.1).
  bool on_timeout(const UserTimeout& timeout, Position begin) {
    return enabled(timeout) && begin == carrier_ && ++losses_ == most_losses;
  }
  void on_acked(Position place) {
    if (carrier_ > 0 && place > carrier_ && losses_ < most_losses) losses_ = 0;
  }

 private:
  static constexpr std::uint8_t most_losses = 3;

  Position carrier_ = 0;
  std::optional<std::uint8_t> told_;
  std::uint8_t losses_ = 0;
};

}  // namespace syngate::tcp
