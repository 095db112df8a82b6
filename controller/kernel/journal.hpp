// The stored record of the namespace settings that syngate has changed.
#pragma once

#include <array>
#include <map>
#include <optional>
#include <set>
#include <string>
#include <string_view>

namespace syngate::kernel {

namespace setting {
inline constexpr std::string_view syncookies = "net.ipv4.tcp_syncookies";
inline constexpr std::string_view timestamps = "net.ipv4.tcp_timestamps";
inline constexpr std::string_view fastopen = "net.ipv4.tcp_fastopen";
inline constexpr std::string_view fastopen_key = "net.ipv4.tcp_fastopen_key";
inline constexpr std::string_view loose_conntrack = "net.netfilter.nf_conntrack_tcp_loose";
inline constexpr std::array changeable = {syncookies, timestamps, fastopen, fastopen_key,
                                          loose_conntrack};
}  // namespace setting

struct Change {
  std::string original;
  std::set<std::string> written;  ///< Empty for the key, which is restored whatever it is now.

  friend bool operator==(const Change&, const Change&) = default;
};

/// By the setting's name.
using Journal = std::map<std::string, Change, std::less<>>;

/// None if the text is damaged or of an unknown version, and empty if it is of another boot.
std::optional<Journal> parse_journal(const std::string& text, std::string_view boot);
std::string serialize(const Journal& journal, std::string_view boot);

}  // namespace syngate::kernel
