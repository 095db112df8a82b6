// The user timeout, and the option that shares it with the peer (RFC 5482).
#pragma once

#include <algorithm>
#include <optional>

#include "syngate/options.hpp"
#include "tcp/context.hpp"
#include "tcp/position.hpp"

namespace syngate::tcp {

/// One connection's variables, which all its subflows share.
class UserTimeout {
 public:
  /// The timeout without the option. Linux gives up after about as long.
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
  /// False if the segment had no such option.
  bool take_option(std::optional<std::chrono::seconds> remote) {
    if (remote) remote_uto_ = *remote;
    return remote.has_value();
  }
  /// Adopts this much of extension_wanted(). Section 6 lets a host grant less than all.
  void grant(std::chrono::seconds extension);

 private:
  [[nodiscard]] std::chrono::seconds own() const;

  std::optional<UtoPolicy> policy_;
  std::chrono::seconds remote_uto_{};
  std::chrono::seconds granted_{};
  Duration fixed_{};
  std::uint8_t revision_ = 0;
};

/// Measures for how long one path's segments have gone unanswered (RFC 9293 3.10.8).
class UserTimer {
 public:
  [[nodiscard]] bool running() const { return since_ != never; }
  [[nodiscard]] Instant deadline(Duration timeout) const {
    return running() ? since_ + timeout : never;
  }
  /// Does nothing if it runs already.
  void start(Instant now) { since_ = std::min(since_, now); }
  void restart(Instant now) { since_ = now; }
  void stop() { since_ = never; }

 private:
  Instant since_ = never;
};

/// Decides which of one path's segments carry the option.
///
/// After the handshake and after each change, it goes in the next segment with room. A bare ACK
/// is never sent again, so the next data carries it too, retransmissions included (section 3.2).
class UtoAdvertiser {
 public:
  [[nodiscard]] bool enabled(const UserTimeout& timeout) const {
    return timeout.policy() && losses_ < max_losses;
  }
  [[nodiscard]] bool due(const UserTimeout& timeout) const {
    return enabled(timeout) && sent_revision_ != timeout.revision();
  }
  [[nodiscard]] bool due_with_data(const UserTimeout& timeout, Position begin) const {
    return due(timeout) || (enabled(timeout) && (sent_in_ == syn_position || sent_in_ == begin));
  }
  /// `data` is where the segment's data begins, or `syn_position` for a bare ACK.
  void on_sent(const UserTimeout& timeout, Position data) {
    sent_revision_ = timeout.revision();
    sent_in_ = data;
  }
  void on_handshake_end() { losses_ = losses_ < max_losses ? 0 : losses_; }
  /// The segment at `begin` timed out. True if the option is now given up for this
  /// path, where a middlebox may be dropping it (section 4.1).
  bool on_timeout(const UserTimeout& timeout, Position begin) {
    return enabled(timeout) && begin == sent_in_ && ++losses_ == max_losses;
  }
  void on_acked(Position place) {
    if (sent_in_ > syn_position && place > sent_in_ && losses_ < max_losses) losses_ = 0;
  }

 private:
  static constexpr std::uint8_t max_losses = 3;

  Position sent_in_;  ///< Of the segment that last carried it.
  std::optional<std::uint8_t> sent_revision_;
  std::uint8_t losses_ = 0;
};

}  // namespace syngate::tcp
