#include "sys/error.hpp"

#include <fmt/core.h>

#include <cstdlib>
#include <system_error>

namespace syngate::sys {

std::string errno_text(int code) { return std::generic_category().message(std::abs(code)); }

Error::Error(std::string_view action, std::string_view cause, std::string_view remedy)
    : runtime_error(
          fmt::format("cannot {}: {}{}{}", action, cause, remedy.empty() ? "" : ". ", remedy)) {}

Error::Error(std::string_view action, int code, std::string_view remedy)
    : Error(action, errno_text(code), remedy) {
  code_ = std::abs(code);
}

}  // namespace syngate::sys
