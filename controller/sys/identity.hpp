// What tells this boot and this network namespace from others, for records that outlive a process.
#pragma once

#include <cstdint>
#include <string>

namespace syngate::sys {

std::string boot_id();

/// Names the caller's network namespace until the next boot.
std::uint64_t namespace_cookie();

}  // namespace syngate::sys
