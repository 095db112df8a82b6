// The product's version, which the build defines.
#pragma once

#include <string_view>

namespace syngate::daemon {

inline constexpr std::string_view version = SYNGATE_VERSION;

}  // namespace syngate::daemon
