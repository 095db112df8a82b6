#include "tcp/user_timeout.hpp"

#include <algorithm>
#include <utility>

namespace syngate::tcp {

std::optional<std::chrono::seconds> UserTimeout::remote() const {
  if (!policy_ || remote_uto_ == 0s) return std::nullopt;
  return remote_uto_;
}

std::chrono::seconds UserTimeout::own() const {
  if (!policy_) return standard;
  return std::min(policy_->max, std::max(policy_->advertise, policy_->min));
}

std::chrono::seconds UserTimeout::extension_wanted() const {
  if (!policy_ || !policy_->changeable || fixed_ > 0us) return 0s;
  return std::max(std::min(remote_uto_, policy_->max) - own(), 0s);
}

Duration UserTimeout::value(Duration rto) const {
  if (fixed_ > 0us) return fixed_;
  const Duration adopted = own() + std::min(granted_, extension_wanted());
  return adopted > rto ? adopted : 2 * rto;
}

void UserTimeout::set_policy(const std::optional<UtoPolicy>& policy) {
  if (std::exchange(policy_, policy) != policy) ++revision_;
}

void UserTimeout::fix(Duration timeout) {
  if (std::exchange(fixed_, timeout) != timeout) ++revision_;
}

void UserTimeout::grant(std::chrono::seconds extension) {
  if (std::exchange(granted_, extension) != extension) ++revision_;
}

}  // namespace syngate::tcp
