// The values that the file and the command line share. Each parser throws Error with the cause,
// and its caller adds where the value stood.
#pragma once

#include <chrono>
#include <cstdint>
#include <string>
#include <string_view>

#include "config/config.hpp"

namespace syngate::config {

/// A whole number in decimal digits.
std::uint64_t parse_number(std::string_view text, std::uint64_t least, std::uint64_t most);

/// "250ms", "90s", "1.5h", "1h30m", "2d" or "0".
std::chrono::milliseconds parse_duration(std::string_view text);
std::string format_duration(std::chrono::milliseconds duration);

/// "65536", "64KiB", "6MiB" or "1GiB".
std::uint64_t parse_size(std::string_view text);

Address parse_address(std::string_view text);
/// "192.0.2.1:443", "[2001:db8::1]:443" or "localhost:443".
Endpoint parse_endpoint(std::string_view text);
/// An endpoint or ":443", where the port may be a range, as in ":50000-50999".
Listen parse_listen(std::string_view text);
/// "192.0.2.0/24", "2001:db8::/32", or one address.
Prefix parse_prefix(std::string_view text);
/// "ADDRESS" or "ADDRESS:PORT".
MptcpAddress parse_mptcp_address(std::string_view text);
Backend parse_backend(std::string_view text);

/// A timeout that the User Timeout Option can carry.
std::chrono::seconds parse_user_timeout(std::string_view text);
/// The default policy with this timeout advertised, and its limits widened to include it.
UtoPolicy parse_advertised_uto(std::string_view text);
/// Refuses limits that contradict each other. Returns a warning, or nothing.
std::string check_uto(const UtoPolicy& policy);

}  // namespace syngate::config
