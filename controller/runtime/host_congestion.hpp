// The host's tcp_congestion_control, which `congestion = "auto"` follows.
#pragma once

#include <fcntl.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <string_view>

#include "sys/fd.hpp"
#include "wire/time.hpp"

namespace syngate::runtime {

/// Belongs to the network namespace in which it was made.
class HostCongestion {
 public:
  /// CUBIC if the engine lacks the host's algorithm, or the setting cannot be read. The kernel
  /// announces no change, so the answer is read anew when it is a second old.
  Congestion get(Instant now) {
    if (now < valid_until_) return algorithm_;
    valid_until_ = now + std::chrono::seconds(1);
    std::array<char, 32> text;
    const auto size = std::max<ssize_t>(pread(setting_.get(), text.data(), text.size(), 0), 0);
    const std::string_view name(text.data(), static_cast<std::size_t>(size));
    return algorithm_ = name == "bbr\n"    ? Congestion::bbr
                        : name == "reno\n" ? Congestion::newreno
                                           : Congestion::cubic;
  }

 private:
  sys::Fd setting_{open("/proc/sys/net/ipv4/tcp_congestion_control", O_RDONLY | O_CLOEXEC)};
  Instant valid_until_;
  Congestion algorithm_ = Congestion::cubic;
};

}  // namespace syngate::runtime
