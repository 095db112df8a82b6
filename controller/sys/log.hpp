// Log lines on standard error. Safe from any thread; not for the packet path.
#pragma once

#include <fmt/core.h>

#include <cstdint>
#include <string>
#include <string_view>

namespace syngate::sys {

enum class LogLevel : std::uint8_t { debug, info, warning, error };

/// Lines below `least` are left out. The default is info.
void set_log_level(LogLevel least);
/// Writes "LEVEL: text" as one line, with a priority prefix when the journal reads it.
void log_line(LogLevel level, std::string_view text);
/// `text` with each control character written as \xNN.
std::string printable(std::string_view text);

template <typename... Arguments>
void log(LogLevel level, fmt::format_string<Arguments...> format, Arguments&&... arguments) {
  log_line(level, fmt::format(format, std::forward<Arguments>(arguments)...));
}

}  // namespace syngate::sys
